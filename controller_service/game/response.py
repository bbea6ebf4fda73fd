"""The PLC's side of a strategy: its best response, and the long-run outcome of any law that it follows.

A law is a matrix D with d = D [x; z; 1].
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from controller_service.game.linalg import lyapunov, policy_iteration, spectral_radius
from controller_service.game.model import Cost, Dynamics, Game, Strategy
from controller_service.game.team import optimal_gain
from controller_service.support.arrays import Array, as_matrix, as_vector


@dataclass(frozen=True, eq=False)
class Loop:
    """The plant under a strategy, as the PLC sees it: the state is s = [x; z; 1] and the input is d."""

    step: Array
    """s⁺ = step [s; d]."""
    signals: Array
    """[x; 1; u; v] = signals [s; d]."""

    def best_law(self, attacker: Cost, gamma: float) -> Array:
        """The law of least discounted cost to the attacker."""
        cost = self.signals.T @ attacker.affine_matrix @ self.signals
        states, columns = self.step.shape
        try:
            return -policy_iteration(self.step, cost, gamma, np.zeros((columns - states, states)))[0]
        except np.linalg.LinAlgError:
            # Complying has no finite cost, so the iteration needs another start.
            return -optimal_gain(self.step, cost, gamma)[0]


def close_loop(dynamics: Dynamics, strategy: Strategy) -> Loop:
    """Puts the leader's strategy into the plant, leaving d free."""
    n, m2, memory = dynamics.n, dynamics.m2, strategy.memory
    x, z, one, d = np.split(np.eye(n + memory + 1 + m2), [n, n + memory, n + memory + 1])
    u = -strategy.K1 @ x + strategy.M @ d + strategy.C @ z + np.outer(strategy.offset, one)
    v = d - strategy.K2 @ x
    step = np.vstack([dynamics.step @ np.vstack([x, u, v]), strategy.F @ z + strategy.L @ d, one])
    return Loop(step, np.vstack([x, one, u, v]))


def check_strategy(dynamics: Dynamics, strategy: Strategy) -> None:
    """Refuses a strategy that is not finite or does not fit the plant."""
    (n, m1, m2), k = dynamics.sizes, strategy.memory
    shapes = {"K1": (m1, n), "K2": (m2, n), "M": (m1, m2)}
    if k:
        shapes |= {"F": (k, k), "L": (k, m2), "C": (m1, k)}
    for name, shape in shapes.items():
        as_matrix(name, getattr(strategy, name), *shape)
    as_vector("offset", strategy.offset, m1)


def best_response(game: Game, strategy: Strategy) -> Array:
    """D (m2 × (n + memory + 1)) of the attacker's optimum d = D [x; z; 1], that is v = −K2 x + d.

    D is zero where complying is the attacker's best choice.
    """
    check_strategy(game.dynamics, strategy)
    return close_loop(game.dynamics, strategy).best_law(game.attacker, game.gamma)


@dataclass(frozen=True, eq=False)
class Noise:
    """Covariances of the process noise and of each party's sensor noise.

    Where v is reconstructed from the plant's motion, the leader's d is off by `leak` times the process noise.
    """

    process: Array
    sensor: Array | None = None
    leak: Array | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """The long run of a closed loop. An unstable one has an infinite cost."""

    cost: float
    spectral_radius: float
    mean: Array
    """Of [x; u; v]."""
    covariance: Array
    """Of [x; u; v]."""
    push: float
    """The mean of pᵀ R11 p, where p = M d + C z is the incentive's output."""


def outcome(dynamics: Dynamics, leader: Cost, noise: Noise, strategy: Strategy, law: Array) -> Outcome:
    """The leader's long-run mean stage cost, and the signals' moments, when the PLC follows the law."""
    (n, m1, m2), k = dynamics.sizes, strategy.memory
    # The PLC's copy of z does not see the leader's measurement errors; `drift` is the difference.
    drifts = 0 if noise.sensor is None and noise.leak is None else k
    states = n + k + drifts
    edges = np.cumsum([n, k, drifts, 1, n, n])
    x, z, drift, one, process, own_error, plc_error = np.split(np.eye(states + 1 + 3 * n), edges)
    d = law @ np.vstack([x + plc_error, z, one])
    v = d - strategy.K2 @ (x + plc_error)
    seen = v + strategy.K2 @ (x + own_error) + (0 if noise.leak is None else noise.leak @ process)
    push = strategy.M @ seen + strategy.C @ (z + drift if drifts else z)
    u = push - strategy.K1 @ (x + own_error) + np.outer(strategy.offset, one)
    signals = np.vstack([x, u, v])
    rows = [dynamics.step @ signals + process, strategy.F @ z + strategy.L @ d]
    step = np.vstack([*rows, strategy.F @ drift + strategy.L @ (seen - d)] if drifts else rows)

    A, size = step[:, :states], n + m1 + m2
    radius = spectral_radius(A)
    if radius >= 1 - 1e-9:
        return Outcome(math.inf, radius, np.full(size, np.inf), np.full((size, size), np.inf), math.inf)
    sensor = np.zeros((n, n)) if noise.sensor is None else noise.sensor
    disturbances, entry = block_diag(noise.process, sensor, sensor), step[:, states + 1 :]
    spread = block_diag(lyapunov(A.T, entry @ disturbances @ entry.T), 0, disturbances)
    centre = np.concatenate([np.linalg.solve(np.eye(states) - A, step[:, states]), [1], np.zeros(3 * n)])
    moment = spread + np.outer(centre, centre)
    return Outcome(
        cost=float(np.sum(leader.matrix * (signals @ moment @ signals.T))),
        spectral_radius=radius,
        mean=signals @ centre,
        covariance=signals @ spread @ signals.T,
        push=float(np.sum(leader.Ru * (push @ moment @ push.T))),
    )


def honest_outcome(dynamics: Dynamics, leader: Cost, noise: Noise, strategy: Strategy) -> Outcome:
    """The outcome with d = 0."""
    return outcome(dynamics, leader, noise, strategy, np.zeros((dynamics.m2, dynamics.n + strategy.memory + 1)))


def damage_removed(honest: float, undefended: float, defended: float) -> float | None:
    """1 − (defended − honest) / (undefended − honest); None where the attack does no damage."""
    if undefended - honest <= 1e-9 * abs(honest):
        return None
    if math.isinf(defended):
        return 0.0 if math.isinf(undefended) else -math.inf
    return 1 - (defended - honest) / (undefended - honest)

"""The team optimum: the best that leader and PLC can do together."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from controller_service.game.linalg import (
    greedy_gain,
    policy_iteration,
    spectral_radius,
    under_policy,
    within_precision,
)
from controller_service.game.model import Cost, Dynamics, Strategy, check_discount
from controller_service.support.arrays import Array, symmetric
from controller_service.support.errors import InputError


@dataclass(frozen=True, eq=False)
class TeamOptimum:
    """u = −K1 x and v = −K2 x, of discounted cost xᵀ P x. A discounted optimum can have a radius above 1."""

    K1: Array
    K2: Array
    P: Array
    spectral_radius: float

    @property
    def K(self) -> Array:
        """[K1; K2]."""
        return np.vstack([self.K1, self.K2])

    @property
    def strategy(self) -> Strategy:
        """The leader's part, without an incentive."""
        return Strategy.undefended(self.K1, self.K2)


def optimal_gain(step: Array, cost: Array, gamma: float) -> tuple[Array, Array]:
    """(K, P) of the discounted regulator for s⁺ = step [s; w]. Raises LinAlgError where there is none."""
    n = len(step)
    input_unit = 1 / np.sqrt(cost.diagonal()[n:])
    state_unit = _state_units(step[:, :n], step[:, n:] * input_unit, cost[:n, :n])
    unit = np.concatenate([state_unit, input_unit])
    scaled_step = np.sqrt(gamma) * step * unit / state_unit[:, None]
    scaled_cost = symmetric(cost * np.outer(unit, unit))
    A, B = scaled_step[:, :n], scaled_step[:, n:]
    try:
        P = solve_discrete_are(A, B, scaled_cost[:n, :n], scaled_cost[n:, n:], s=scaled_cost[:n, n:])
    except ValueError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    K = greedy_gain(scaled_cost + scaled_step.T @ P @ scaled_step, n)
    return policy_iteration(step, cost, gamma, K * input_unit[:, None] / state_unit)


def _state_units(A: Array, B: Array, Q: Array) -> Array:
    """For each state, how far unit inputs move it; failing that, the size at which it costs 1."""
    reach, power = np.zeros(len(A)), B
    shrink = max(1.0, spectral_radius(A))
    for _ in range(len(A)):
        reach += (power**2).sum(axis=1)
        power = A @ power / shrink
    by_cost = 1 / np.sqrt(np.where(Q.diagonal() > 0, Q.diagonal(), 1.0))
    return np.where(reach > 1e-12 * by_cost**2, np.sqrt(reach), by_cost)


def _require_stabilisable(dynamics: Dynamics, cost: Cost) -> None:
    """Refuses a plant with a mode on or outside the unit circle that no input reaches."""
    # Where a mode grows a thousandfold each cycle, a failure below would show only a lack of precision.
    if not 1 <= spectral_radius(dynamics.A) < 1e3:
        return
    # With every state weighted and a discount just above 1, a solution exists only if the inputs reach each
    # such mode. Weighting each input by its effect keeps the user's R11 and R12 out of the verdict.
    states = np.where(cost.Q.diagonal() > 0, cost.Q.diagonal(), 1.0)
    inputs = states @ dynamics.step[:, dynamics.n :] ** 2
    try:
        with np.errstate(all="ignore"):
            optimal_gain(dynamics.step, np.diag([*states, *np.where(inputs > 0, inputs, 1.0)]), 1 + 1e-6)
    except np.linalg.LinAlgError:
        raise InputError("the plant cannot be stabilised: A has an unstable mode that B1 and B2 cannot move") from None


@within_precision()
def team_optimum(dynamics: Dynamics, cost: Cost, gamma: float) -> TeamOptimum:
    """Solves the discrete Riccati equation of (√γ A, √γ [B1 B2], Q1, diag(R11, R12))."""
    cost.check_sizes(dynamics.sizes)
    check_discount(gamma)
    try:
        with np.errstate(all="ignore"):
            K, P = optimal_gain(dynamics.step, cost.matrix, gamma)
    except np.linalg.LinAlgError:
        _require_stabilisable(dynamics, cost)
        raise
    return TeamOptimum(K[: dynamics.m1], K[dynamics.m1 :], P, spectral_radius(dynamics.step @ under_policy(K)))


def stable_team_optimum(dynamics: Dynamics, cost: Cost, gamma: float) -> TeamOptimum:
    """The team optimum, refused unless its loop is stable."""
    team = team_optimum(dynamics, cost, gamma)
    if team.spectral_radius < 1:
        return team
    _require_stabilisable(dynamics, cost)
    raise InputError(
        f"the discounted optimum leaves the plant unstable (spectral radius {team.spectral_radius:.4f}): "
        "raise gamma, or the weights in Q1"
    )

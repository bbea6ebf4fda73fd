"""Incentives: the paper's static M, and the incentive with memory.

Complying is the attacker's optimum if and only if G2ᵀ + Σ_j ((γ Acl)^j)ᵀ G1ᵀ M_j = 0, where M_j is the
incentive's impulse response. The state is [x; 1] throughout, which covers an attacker with a target.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from controller_service.game.linalg import (
    lyapunov,
    policy_gradient,
    policy_value,
    square_root,
    under_policy,
    within_precision,
)
from controller_service.game.model import Cost, Game, Strategy
from controller_service.game.team import TeamOptimum, stable_team_optimum
from controller_service.support.arrays import Array
from controller_service.support.errors import InputError

_EXACT = 1e-7
_NEGLIGIBLE = 1e-12


def incentive_gain(strategy: Strategy, leader: Cost) -> float:
    """sqrt(Σ_j ‖R11^½ M_j R12^−½‖²_F): how hard the leader pushes per unit of deviation, free of units."""
    energy = strategy.M.T @ leader.Ru @ strategy.M
    if strategy.memory:
        energy = energy + strategy.L.T @ lyapunov(strategy.F, strategy.C.T @ leader.Ru @ strategy.C) @ strategy.L
    return float(np.sqrt(max(0.0, np.trace(np.linalg.solve(leader.Rv, energy)))))


def solve_static(G1: Array, G2: Array, R11: Array, weight: Array) -> Array:
    """The M that minimises ‖weight (G1ᵀ M + G2ᵀ)‖; of several, the one of least gain."""
    unit = np.linalg.inv(square_root(R11))
    return np.asarray(unit @ np.linalg.lstsq(weight @ G1.T @ unit, -weight @ G2.T, rcond=1e-12)[0])


class Compliance:
    """The condition under which an attacker complies with the team optimum, and its solutions."""

    def __init__(self, game: Game, team: TeamOptimum) -> None:
        n, m1, _ = game.dynamics.sizes
        self._game = game
        self._base = team.strategy
        step = np.insert(np.insert(game.dynamics.step, n, 0, axis=1), n, 0, axis=0)
        step[n, n] = 1
        K = np.insert(team.K, n, 0, axis=1)
        cost = game.attacker.affine_matrix
        H2 = cost + game.gamma * step.T @ policy_value(step, cost, game.gamma, K) @ step
        G = policy_gradient(H2, K)
        loop = step @ under_policy(K)

        # Measured in each state's own standard deviation, everything below is free of units.
        curvature = np.trace(np.linalg.solve(game.leader.Rv, H2[n + 1 + m1 :, n + 1 + m1 :]))
        moment = _second_moment(game, loop[:n, :n], curvature)
        unit = np.sqrt(moment.diagonal())
        self._weight = square_root(moment / np.outer(unit, unit))
        self._loop = loop * unit / unit[:, None]
        honest_cost = np.sum(game.leader.matrix * (under_policy(team.K) @ moment[:n, :n] @ under_policy(team.K).T))
        attackers_cost = np.sum(cost * (under_policy(K) @ moment @ under_policy(K).T)) / curvature
        size = honest_cost if honest_cost > _NEGLIGIBLE * attackers_cost else attackers_cost
        self._G1, self._G2 = np.split(G * unit / (curvature * np.sqrt(size or 1.0)), [m1])

    def static(self) -> Strategy:
        """The paper's M, or the least-squares M where there is no exact one."""
        return replace(self._base, M=solve_static(self._G1, self._G2, self._game.leader.Ru, self._weight))

    def with_memory(self, decay: float, ridge: float, delay: int) -> Strategy:
        """M_j = −R11⁻¹ G1 F^j Λ with F = decay · Acl, and Λ of least residual² + ridge · gain²."""
        F = decay * self._loop
        C = -np.linalg.solve(self._game.leader.Ru, self._G1)
        first = -self._G1.T @ C
        W = lyapunov(np.sqrt(self._game.gamma * decay) * self._loop, first)
        if delay:
            # The unknown is then L = F Λ itself: Λ is unbounded where Acl is nearly singular.
            W = self._game.gamma * self._loop.T @ W
        energy = lyapunov(F, first)
        # A direction whose gain is below rounding error must not look free.
        energy = energy + 1e-14 * np.diag(energy.diagonal())
        system = np.vstack([self._weight @ W, np.sqrt(ridge) * square_root(energy)])
        wanted = np.vstack([self._weight @ self._G2.T, np.zeros_like(self._G2.T)])
        solution = np.linalg.lstsq(system, wanted, rcond=1e-13)[0]
        if delay:
            return replace(self._base, F=F, L=solution, C=C)
        return replace(self._base, M=C @ solution, F=F, L=F @ solution, C=C)

    def is_exact(self, strategy: Strategy) -> bool:
        """Whether complying is the attacker's exact optimum under the strategy."""
        residual = self._G2.T + self._G1.T @ strategy.M
        # Σ_j (γ Aclᵀ)^j G1ᵀ C F^(j−1), by doubling.
        left, right = self._game.gamma * self._loop.T, strategy.F
        total = left @ self._G1.T @ strategy.C
        for _ in range(30):
            total, left, right = total + left @ total @ right, left @ left, right @ right
        residual = residual + total @ strategy.L
        unit = np.linalg.inv(square_root(self._game.leader.Rv))
        residual, wanted = residual @ unit, self._G2.T @ unit
        # The states are also judged alone, or a target far beyond the noise would hide them.
        lever = self._G1[:, :-1].T @ np.linalg.inv(square_root(self._game.leader.Ru))
        of_states = np.linalg.norm(wanted[:-1]) or np.linalg.norm(lever)
        return bool(
            np.linalg.norm(residual) <= _EXACT * np.linalg.norm(wanted)
            and np.linalg.norm(residual[:-1]) <= _EXACT * of_states
        )


def _second_moment(game: Game, loop: Array, curvature: float) -> Array:
    """Of [x; 1] with an honest PLC. A direction that the noise misses is given a size, so that it still counts.

    Dividing by `curvature` brings the attacker's cost into the units of the leader's.
    """
    n, attacker = len(loop), game.attacker
    weights = np.where(game.leader.Q.diagonal() > 0, game.leader.Q.diagonal(), attacker.Q.diagonal() / curvature)
    moment = lyapunov(loop.T, game.noise)
    at_target = attacker.target @ attacker.Q @ attacker.target / curvature
    size = max(weights @ moment.diagonal(), _NEGLIGIBLE * at_target) if moment.any() else at_target
    by_cost = np.divide(1, weights, where=weights > 0, out=np.zeros(n))
    spread = np.sqrt(moment.diagonal())
    reached = (moment.diagonal() > _NEGLIGIBLE * size * by_cost).all()
    if not reached or np.linalg.eigvalsh(moment / np.outer(spread, spread))[0] < _NEGLIGIBLE:
        B = game.dynamics.step[:, n:]
        by_input = B @ np.linalg.solve(game.leader.matrix[n:, n:], B.T)
        moment = moment + 1e-4 * (size or 1.0) * lyapunov(loop.T, by_input + np.diag(by_cost))
        moment = moment + np.diag(moment.diagonal() <= 0)
    return np.asarray(block_diag(moment, 1.0))


def compact(strategy: Strategy, leader: Cost, tolerance: float) -> Strategy:
    """The same incentive with a balanced memory, without the entries of z that matter less than `tolerance`."""
    F, L, C = strategy.F, strategy.L, strategy.C
    reach = square_root(lyapunov(F.T, L @ np.linalg.solve(leader.Rv, L.T)))
    effect = square_root(lyapunov(F, C.T @ leader.Ru @ C))
    left, values, right = np.linalg.svd(effect @ reach.T)
    keep = values > tolerance * values[0]
    into = (left[:, keep] / np.sqrt(values[keep])).T @ effect
    back = reach.T @ (right[keep].T / np.sqrt(values[keep]))
    # The decomposition leaves each sign open; fixing it makes z the same in any units.
    sign = np.where((into @ L)[:, 0] < 0, -1.0, 1.0)
    into, back = into * sign[:, None], back * sign
    return replace(strategy, F=into @ F @ back, L=into @ L, C=C @ back)


def check_delay(delay: int) -> None:
    """Refuses any delay but 0 or 1 cycles."""
    if delay not in (0, 1):
        raise InputError(f"delay must be 0 or 1, but is {delay}")


@within_precision()
def static_incentive(game: Game) -> Strategy:
    """The paper's M, which solves G1ᵀ M = −G2ᵀ; the least-squares M where no exact one exists."""
    return Compliance(game, stable_team_optimum(game.dynamics, game.leader, game.gamma)).static()


@within_precision()
def memory_incentive(game: Game, *, decay: float = 0.8, ridge: float = 0.0, delay: int = 0) -> Strategy:
    """The incentive with memory F = decay · Acl. It is exact with no ridge, often at a very high gain.

    With a delay of 1, M is zero: u depends on earlier cycles' v alone.
    """
    check_delay(delay)
    if not 0 < decay < 1:
        raise InputError(f"decay must lie strictly between 0 and 1, but is {decay}")
    if not 0 <= ridge < np.inf:
        raise InputError(f"ridge must be finite and not negative, but is {ridge}")
    team = stable_team_optimum(game.dynamics, game.leader, game.gamma)
    return Compliance(game, team).with_memory(decay, ridge, delay)

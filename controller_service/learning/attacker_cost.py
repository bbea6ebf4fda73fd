"""Infers an attacker's cost from the laws with which it answered known strategies.

That a law is a best response is a set of equations linear in the cost. They are solved in the least-squares
sense over positive semidefinite costs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from controller_service.game.linalg import square_root
from controller_service.game.model import Cost, Dynamics, Strategy
from controller_service.game.response import Loop, close_loop
from controller_service.learning.samples import regress
from controller_service.support.arrays import Array

_PRIOR = 1e-5
"""The pull towards a cost shaped like the leader's, which decides what the windows leave open."""
_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Answer:
    """A strategy, the law d = D [x; z; 1] seen under it, and the second moment of [x; z; 1] meanwhile."""

    strategy: Strategy
    D: Array
    moment: Array


@dataclass(frozen=True, eq=False)
class Inference:
    """A cost, and the share of the observed deviations that its best responses fail to explain."""

    cost: Cost
    misfit: float


class _Unknowns:
    """The entries of a block-diagonal cost on [x; 1; u; v], free of units and in the conic solver's order."""

    def __init__(self, sizes: tuple[int, int, int], unit: Array) -> None:
        self.blocks = (sizes[0] + 1, sizes[1], sizes[2])
        starts = np.cumsum([0, *self.blocks[:2]])
        pairs = [np.array(np.tril_indices(size)) + at for size, at in zip(self.blocks, starts, strict=True)]
        self.i, self.j = np.hstack(pairs)
        self.diagonal = self.i == self.j
        self._factor = np.where(self.diagonal, 1.0, np.sqrt(0.5)) / (unit[self.i] * unit[self.j])

    def coefficients(self, forms: Array) -> Array:
        """For expressions Σ_pq forms[…, p, q] · cost[p, q], the coefficient of each unknown."""
        both = forms[..., self.i, self.j] + forms[..., self.j, self.i]
        return np.asarray(both * np.where(self.diagonal, 0.5, 1.0) * self._factor)

    def matrix(self, values: Array) -> Array:
        """The cost with these entries, in the plant's units."""
        cost = np.zeros((sum(self.blocks),) * 2)
        cost[self.i, self.j] = cost[self.j, self.i] = values * self._factor
        return cost


def _q_function_forms(loop: Loop, policy: Array, gamma: float, directions: Array) -> Array:
    """The d rows of the attacker's Q-function under `policy`, times `directions`, as forms in the cost."""
    states = len(loop.step)
    follow = np.vstack([np.eye(states), policy])
    pushes = np.eye(loop.step.shape[1])[:, states:]
    m2, paths = pushes.shape[1], np.hstack([pushes, directions])
    history: list[Array] = []
    advance = np.sqrt(gamma) * follow @ loop.step
    while len(history) < 2000:
        history.append(loop.signals @ paths)
        paths = advance @ paths
        if np.abs(history[-1][:, :m2]).max() * gamma ** (len(history) / 2) < 1e-7 * np.abs(history[0][:, :m2]).max():
            break
    signals = np.array(history)
    return np.tensordot(signals[:, :, :m2], signals[:, :, m2:], axes=(0, 0)).transpose(1, 3, 0, 2)


def _solve(equations: Array, scale: Array, unknowns: _Unknowns) -> Array:
    """Minimises ‖equations · values‖² over definite costs with scale · values = 1."""
    identity = unknowns.diagonal.astype(float)
    prior = identity / (scale @ identity)
    pull = _PRIOR / (prior @ prior) * np.sqrt(len(prior))
    # The target's own entries are left free: nothing suggests that an attacker wants the set point.
    constant = unknowns.blocks[0] - 1
    pulls = pull * np.where((unknowns.i == constant) | (unknowns.j == constant), 0.02, 1.0)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(equations.T @ equations + np.diag(pulls)) * 1e3),
        -pulls * prior * 1e3,
        sparse.vstack([scale[None, :], -sparse.eye(len(prior))], format="csc"),
        np.concatenate([[1.0], -_LEAST_WEIGHT * prior]),
        [clarabel.ZeroConeT(1), *(clarabel.PSDTriangleConeT(size) for size in unknowns.blocks)],
        settings,
    ).solve()
    if "Solved" not in str(solution.status):
        raise np.linalg.LinAlgError(f"no cost fits the PLC's answers: {solution.status}")
    return np.array(solution.x)


def infer_cost(dynamics: Dynamics, leader: Cost, gamma: float, answers: Sequence[Answer], spread: Array) -> Inference:
    """The cost, with trace R22 = 1, that best explains the answers. `spread` is each state's usual size."""
    n, m1, m2 = dynamics.sizes
    stage = float(leader.Q.diagonal() @ spread**2) / n or 1.0
    weights = leader.matrix.diagonal()
    state_unit = np.sqrt(stage / np.maximum(weights[:n], 0.05 * stage / spread**2))
    unit = np.concatenate([state_unit, [1.0], np.sqrt(stage / weights[n:])])
    # The target is expected about as far off as the attack holds the plant, however small the noise is.
    mean = answers[0].moment[-1]
    unit[n] /= max(
        1.0, float(np.linalg.norm(mean[:n] / state_unit)), float(np.linalg.norm(answers[0].D @ mean / unit[-m2:]))
    )
    unknowns, d_unit = _Unknowns(dynamics.sizes, unit), unit[-m2:]
    loops = [close_loop(dynamics, answer.strategy) for answer in answers]
    roots = [square_root(answer.moment).T for answer in answers]
    usual = np.linalg.norm(answers[0].D @ roots[0] / d_unit[:, None]) or 1.0

    # A window with memory excites too little to fix the law in every direction, so such windows join once
    # the others have given a cost whose best response can stand in for it.
    policies: list[Array | None] = [None if answer.strategy.memory else answer.D for answer in answers]
    values = unknowns.diagonal.astype(float)
    for _ in range(4):
        equations, scales = [], []
        for loop, answer, root, policy in zip(loops, answers, roots, policies, strict=True):
            if policy is None:
                continue
            directions = np.hstack([np.vstack([root, answer.D @ root]), np.eye(len(root) + m2)[:, -m2:] * d_unit])
            rows = unknowns.coefficients(_q_function_forms(loop, policy, gamma, directions)) * d_unit[:, None, None]
            scales.append(np.trace(rows[:, -m2:]) / m2)
            # Dividing by the curvature turns each residual into an error in d.
            curvature = rows[:, -m2:] @ values / (scales[0] @ values)
            equations.append(np.linalg.solve(curvature, rows[:, :-m2].reshape(m2, -1)).reshape(-1, len(values)))
        values = _solve(np.vstack(equations) / usual, scales[0], unknowns)
        cost = _as_cost(unknowns.matrix(values), n, m1)
        responses = [loop.best_law(cost, gamma) for loop in loops]
        policies = list(responses)
    errors = [
        np.linalg.norm((response - answer.D) @ root / d_unit[:, None])
        for response, answer, root in zip(responses, answers, roots, strict=True)
    ]
    return Inference(_with_reachable_target(cost, dynamics, gamma), float(max(errors) / usual))


def _with_reachable_target(cost: Cost, dynamics: Dynamics, gamma: float) -> Cost:
    """Only a target's pull along the directions in which the inputs move the plant shows in any behaviour.

    Of all the targets with that pull, this is the one that lies along those directions.
    """
    reach = np.linalg.lstsq(np.eye(dynamics.n) - gamma * dynamics.A, dynamics.step[:, dynamics.n :])[0]
    root = square_root(cost.Q)
    return Cost(cost.Q, cost.Ru, cost.Rv, reach @ regress(root @ reach, root @ cost.target[:, None], rcond=1e-9)[:, 0])


def _as_cost(matrix: Array, n: int, m1: int) -> Cost:
    matrix = matrix / np.trace(matrix[n + 1 + m1 :, n + 1 + m1 :])
    Q, R = matrix[:n, :n], matrix[n + 1 :, n + 1 :]
    return Cost(Q, R[:m1, :m1], R[m1:, m1:], -np.linalg.solve(Q, matrix[:n, n]))

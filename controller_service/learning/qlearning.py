"""The paper's two algorithms: the team optimum and the incentive M, from samples alone.

Both iterate H ← cost + γ · (x⁺ᵀ P x⁺ as a quadratic form in z = [x; u; v]), with P = Tᵀ H T.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from controller_service.game.incentive import solve_static
from controller_service.game.linalg import greedy_gain, policy_gradient, under_policy, within_precision
from controller_service.game.model import Cost, check_discount
from controller_service.learning.predictor import Predictor, fit_predictor
from controller_service.learning.samples import Samples, excitation, regress, require_samples, with_constant
from controller_service.support.arrays import Array, as_matrix, symmetric
from controller_service.support.errors import InputError

Estimator: TypeAlias = Literal["projected", "quadratic"]
_Backup: TypeAlias = Callable[[Array], Array]

_TOLERANCE = 1e-12
_MAX_ITERATIONS = 20_000


@dataclass(frozen=True)
class LearningReport:
    """How the iteration went. Excitation is 1 for independent regressors and 0 for collinear ones."""

    estimator: str
    samples: int
    excitation: float
    iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class LearnedTeam:
    """u = −K1 x and v = −K2 x, with the Q-function zᵀ H z and the value xᵀ P x."""

    K1: Array
    K2: Array
    H: Array
    P: Array
    report: LearningReport


@dataclass(frozen=True, eq=False)
class LearnedIncentive:
    """The paper's M, or the least-squares M where `exact` is false, and the attacker's Q-function H."""

    M: Array
    exact: bool
    H: Array
    report: LearningReport


def _quadratic_backup(samples: Samples) -> tuple[_Backup, float]:
    """The paper's estimator. The constant feature takes up the noise's share of the target."""
    size, n = samples.z.shape[1], samples.sizes[0]
    require_samples(samples, size * (size + 1) // 2 + 1, "quadratic")
    excitation(samples.z, samples.names)
    (i, j), (a, b) = np.triu_indices(size), np.triu_indices(n)
    features = samples.z[:, i] * samples.z[:, j]
    names = [f"{samples.names[p]}·{samples.names[q]}" for p, q in zip(i, j, strict=True)]
    excited = excitation(features, names, least=1e-10)
    # The target is linear in P, so one factorisation serves every iteration.
    targets = samples.x_next[:, a] * samples.x_next[:, b] * np.where(a == b, 1.0, 2.0)
    solution = regress(with_constant(features), targets)[:-1]

    def backup(P: Array) -> Array:
        upper = np.zeros((size, size))
        upper[i, j] = solution @ P[a, b]
        return symmetric(upper)

    return backup, excited


def _estimate(samples: Samples, estimator: Estimator, predictor: Predictor | None) -> tuple[_Backup, float]:
    if estimator == "quadratic":
        return _quadratic_backup(samples)
    if estimator != "projected":
        raise InputError(f"estimator must be projected or quadratic, but is {estimator!r}")
    predictor = predictor or fit_predictor(samples)
    step = predictor.dynamics.step
    return (lambda P: step.T @ P @ step), predictor.excitation


def _iterate(
    samples: Samples,
    cost: Cost,
    gamma: float,
    policy: Callable[[Array], Array],
    estimator: Estimator,
    predictor: Predictor | None = None,
    *,
    divergence: str = "the plant cannot be stabilised",
) -> tuple[Array, LearningReport]:
    cost.check_sizes(samples.sizes)
    check_discount(gamma)
    if cost.target.any():
        raise InputError("the paper's algorithms take a cost without a target")
    backup, excited = _estimate(samples, estimator, predictor)
    spread = samples.z.std(axis=0)
    unit = np.outer(spread, spread)
    H, converged, iterations = cost.matrix, False, 0
    ceiling = 1e30 * np.abs(H * unit).max()
    while not converged and iterations < _MAX_ITERATIONS:
        T = under_policy(policy(H))
        previous, H = H, symmetric(cost.matrix + gamma * backup(T.T @ H @ T))
        size = np.abs(H * unit).max()
        if not size < ceiling:
            raise InputError(f"the Q-function grows without bound: {divergence}, or the data is too noisy")
        converged = bool(np.abs((H - previous) * unit).max() <= _TOLERANCE * size)
        iterations += 1
    return H, LearningReport(estimator, len(samples), excited, iterations, converged)


def learn_team_with(
    predictor: Predictor | None, samples: Samples, cost: Cost, gamma: float, estimator: Estimator
) -> LearnedTeam:
    """Algorithm 1, reusing a predictor that has been fitted to the samples already."""
    n, m1, _ = samples.sizes
    try:
        H, report = _iterate(samples, cost, gamma, lambda H: greedy_gain(H, n), estimator, predictor)
        np.linalg.cholesky(H[n:, n:])
    except np.linalg.LinAlgError:
        raise InputError("the Q-function has no minimum: the data is too noisy for this estimator") from None
    K = greedy_gain(H, n)
    return LearnedTeam(K[:m1], K[m1:], H, symmetric(under_policy(K).T @ H @ under_policy(K)), report)


@within_precision()
def learn_team(samples: Samples, cost: Cost, gamma: float, *, estimator: Estimator = "projected") -> LearnedTeam:
    """Algorithm 1: the team optimum for the leader's cost."""
    return learn_team_with(None, samples, cost, gamma, estimator)


@within_precision()
def learn_incentive(
    samples: Samples, attacker: Cost, gamma: float, *, K1: ArrayLike, K2: ArrayLike, estimator: Estimator = "projected"
) -> LearnedIncentive:
    """Algorithm 2: evaluates the attacker's cost under the fixed team policy, then solves G1ᵀ M = −G2ᵀ."""
    n, m1, m2 = samples.sizes
    K = np.vstack([as_matrix("K1", K1, m1, n), as_matrix("K2", K2, m2, n)])
    H, report = _iterate(
        samples, attacker, gamma, lambda _: K, estimator, divergence="K1 and K2 do not stabilise the plant"
    )
    G1, G2 = np.split(policy_gradient(H, K), [m1])
    weight = np.diag(samples.x.std(axis=0))
    M = solve_static(G1, G2, attacker.Ru, weight)
    left, wanted = (np.linalg.norm(weight @ part, axis=0) for part in (G1.T @ M + G2.T, G2.T))
    return LearnedIncentive(M, bool((left <= 1e-7 * wanted).all()), H, report)

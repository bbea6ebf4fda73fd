"""Linear algebra whose accuracy does not depend on the units of the signals."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from controller_service.support.arrays import Array, symmetric
from controller_service.support.errors import InputError

_MAX_DOUBLINGS = 60
_MAX_POLICY_ITERATIONS = 100


@contextmanager
def within_precision() -> Iterator[None]:
    """Turns an overflow or a numerically singular matrix into an InputError. Also a decorator."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except (np.linalg.LinAlgError, ArithmeticError):
        raise InputError(
            "the numbers are too far apart to solve in double precision: look for a wrong exponent"
        ) from None


def spectral_radius(A: Array) -> float:
    """The largest magnitude of an eigenvalue; 0 for an empty matrix."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def lyapunov(A: Array, Q: Array) -> Array:
    """P = Q + Aᵀ P A, for a stable A and a semidefinite Q. Raises LinAlgError where the sum diverges.

    Doubling uses products alone. scipy's solvers factor a matrix, which fails on badly scaled units and on
    the repeated eigenvalues that an incentive's memory brings.
    """
    P = Q
    with np.errstate(over="ignore", invalid="ignore"):
        for doubling in range(_MAX_DOUBLINGS):
            step = A.T @ P @ A
            P = P + step
            A = A @ A
            if doubling >= 4:
                if not np.isfinite(P).all():
                    break
                if (np.abs(step.diagonal()) <= 1e-17 * np.abs(P.diagonal())).all():
                    return symmetric(P)
    raise np.linalg.LinAlgError("the loop is unstable")


def square_root(S: Array) -> Array:
    """A matrix R with Rᵀ R = S, for a semidefinite S."""
    scale = np.sqrt(np.abs(S.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(S / np.outer(scale, scale))
    root: Array = (vectors * np.sqrt(values.clip(min=0))).T * scale
    return root


def greedy_gain(H: Array, states: int) -> Array:
    """The K for which w = −K s minimises [s; w]ᵀ H [s; w]."""
    return np.linalg.solve(H[states:, states:], H[states:, :states]).astype(np.float64)


def under_policy(K: Array) -> Array:
    """T = [I; −K], which maps a state to the state and the inputs that the gain K gives it."""
    return np.vstack([np.eye(K.shape[1]), -K])


def policy_gradient(H: Array, K: Array) -> Array:
    """[G1; G2], the input rows of H T. What is left of terms that cancel is rounding error, and is set to zero."""
    rows, T = H[K.shape[1] :], under_policy(K)
    G = rows @ T
    return np.where(np.abs(G) > 1e-9 * np.abs(rows) @ np.abs(T), G, 0.0)


def policy_value(step: Array, cost: Array, gamma: float, K: Array) -> Array:
    """P, the discounted cost of w = −K s, where s⁺ = step [s; w] and a stage costs [s; w]ᵀ cost [s; w]."""
    T = under_policy(K)
    return lyapunov(np.sqrt(gamma) * step @ T, T.T @ cost @ T)


def policy_iteration(step: Array, cost: Array, gamma: float, K: Array) -> tuple[Array, Array]:
    """The optimal (K, P) for the problem of `policy_value`, from a K whose discounted cost is finite."""
    P = policy_value(step, cost, gamma, K)
    for _ in range(_MAX_POLICY_ITERATIONS):
        K = greedy_gain(cost + gamma * step.T @ P @ step, len(step))
        previous, P = P, policy_value(step, cost, gamma, K)
        # Convergence is quadratic, so one more improvement after this reaches rounding error.
        if ((previous - P).diagonal() <= 1e-11 * np.abs(P.diagonal())).all():
            break
    return greedy_gain(cost + gamma * step.T @ P @ step, len(step)), P

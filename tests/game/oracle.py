"""The attacker's optimum and the long-run costs by plain value iteration, sharing no code with the product.

A game and a strategy are dictionaries with the keys of their files.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_lyapunov

Array: TypeAlias = NDArray[np.float64]
Document: TypeAlias = dict[str, Any]


def matrices(document: Document, names: str) -> list[Array]:
    return [np.array(document[name], dtype=float) for name in names.split()]


def memory_of(strategy: Document) -> tuple[Array, Array, Array]:
    """F, L and C, with their shapes even where they are empty."""
    M, F, L, C = matrices(strategy, "M F L C")
    k = len(F)
    return F.reshape(k, k), L.reshape(k, M.shape[1]), C.reshape(M.shape[0], k)


def _loop(game: Document, strategy: Document) -> tuple[Array, Array, Array, Array]:
    """The next [x; z; 1], then x, u and v, each as a map from [x; z; 1; d]."""
    A, B1, B2 = matrices(game, "A B1 B2")
    K1, K2, M = matrices(strategy, "K1 K2 M")
    F, L, C = memory_of(strategy)
    n, k = len(A), len(F)
    basis = np.eye(n + k + 1 + len(K2))
    x, z, one, d = basis[:n], basis[n : n + k], basis[n + k : n + k + 1], basis[n + k + 1 :]
    u, v = -K1 @ x + M @ d + C @ z, -K2 @ x + d
    return np.vstack([A @ x + B1 @ u + B2 @ v, F @ z + L @ d, one]), x, u, v


def best_law(game: Document, strategy: Document) -> Array:
    """D of the attacker's optimum d = D [x; z; 1]."""
    step, x, u, v = _loop(game, strategy)
    Q2, R21, R22 = matrices(game, "Q2 R21 R22")
    error = x - np.outer(game.get("target", np.zeros(len(x))), step[-1])
    stage = error.T @ Q2 @ error + u.T @ R21 @ u + v.T @ R22 @ v
    s = len(step)
    P = np.zeros((s, s))
    for _ in range(int(50 / (1 - game["gamma"])) + 300):
        H = stage + game["gamma"] * step.T @ P @ step
        law = -np.linalg.solve(H[s:, s:], H[s:, :s])
        closed = np.vstack([np.eye(s), law])
        previous, P = P, closed.T @ H @ closed
        P = (P + P.T) / 2
        if (np.abs(P - previous).diagonal() <= 1e-15 * P.diagonal()).all():
            break
    return law


def long_run(game: Document, strategy: Document, law: Array | None = None) -> tuple[float, float]:
    """The leader's mean stage cost and the loop's spectral radius under a law; by default the best response."""
    step, x, u, v = _loop(game, strategy)
    closed = np.vstack([np.eye(len(step)), best_law(game, strategy) if law is None else law])
    A, drive = (step @ closed)[:-1, :-1], (step @ closed)[:-1, -1]
    radius = float(np.abs(np.linalg.eigvals(A)).max())
    if radius >= 1:
        return math.inf, radius
    variance = np.zeros(len(A))
    variance[: len(x)] = np.square(game.get("noise", 1.0))
    mean = np.append(np.linalg.solve(np.eye(len(A)) - A, drive), 1)
    moment = np.outer(mean, mean)
    moment[:-1, :-1] += solve_discrete_lyapunov(A, np.diag(variance), method="bilinear")
    Q1, R11, R12 = matrices(game, "Q1 R11 R12")
    stage = closed.T @ (x.T @ Q1 @ x + u.T @ R11 @ u + v.T @ R12 @ v) @ closed
    return float(np.trace(stage @ moment)), radius


def costs(game: Document, strategy: Document) -> tuple[float, float, float]:
    """The leader's honest, undefended and defended costs."""
    bare = strategy | {"M": np.zeros_like(strategy["M"]), "F": [], "L": [], "C": []}
    complying = np.zeros((len(strategy["K2"]), len(game["A"]) + 1))
    return long_run(game, bare, complying)[0], long_run(game, bare)[0], long_run(game, strategy)[0]


def impulse_response(strategy: Document, length: int = 30) -> Array:
    """M, C L, C F L, …"""
    F, L, C = memory_of(strategy)
    response = [np.array(strategy["M"])]
    for _ in range(length - 1):
        response.append(C @ L)
        L = F @ L
    return np.array(response)


def gain(game: Document, strategy: Document) -> float:
    R11, R12 = matrices(game, "R11 R12")
    response = impulse_response(strategy, 2000)
    return math.sqrt(np.einsum("jab,ac,jcd,db->", response, R11, response, np.linalg.inv(R12)))

"""Samples from simulated plants."""

import numpy as np

from controller_service.learning import Samples
from tests.game.oracle import Document, matrices


def scattered(game: Document, count: int = 200, seed: int = 0) -> Samples:
    """Clean, unrelated transitions."""
    A, B1, B2 = matrices(game, "A B1 B2")
    random = np.random.default_rng([seed, 2])
    x, u, v = (random.standard_normal((count, part.shape[1])) for part in (A, B1, B2))
    return Samples(x, u, v, x @ A.T + u @ B1.T + v @ B2.T)


def closed_loop(game: Document, count: int, *, process: float, sensor: float, seed: int = 0) -> Samples:
    """One run in which both inputs are feedback on the measured state, plus probing."""
    A, B1, B2 = matrices(game, "A B1 B2")
    B, random = np.hstack([B1, B2]), np.random.default_rng(seed)
    x, seen, inputs = np.zeros(len(A)), [], []
    for _ in range(count + 1):
        seen.append(x + sensor * random.standard_normal(len(A)))
        inputs.append(-0.5 * B.T @ seen[-1] + 0.3 * random.standard_normal(B.shape[1]))
        x = A @ x + B @ inputs[-1] + process * random.standard_normal(len(A))
    u, v = np.split(np.array(inputs[:-1]), [B1.shape[1]], axis=1)
    return Samples(seen[:-1], u, v, seen[1:])

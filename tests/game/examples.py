"""Games to test with, and the same games in other units."""

from dataclasses import dataclass

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

from controller_service.game import Cost, Dynamics, Game
from tests.game.oracle import Array, Document, matrices

quick = settings(derandomize=True, deadline=None, database=None, max_examples=15)
seeds = st.integers(0, 2**32 - 1)

TANKS: Document = {
    "A": [[0.9, 0.1], [0.05, 0.8]],
    "B1": [[0.5], [0.1]],
    "B2": [[0.1], [0.4]],
    "gamma": 0.95,
    "Q1": [[1, 0], [0, 1]],
    "R11": [[1]],
    "R12": [[1]],
    "Q2": [[2, 0.3], [0.3, 3]],
    "R21": [[1.5]],
    "R22": [[0.5]],
    "target": [0.2, -0.6],
    "noise": [0.1, 0.1],
}


def random_game(seed: int, n: int, m1: int, m2: int, *, radius: float = 0.9, target: bool = False) -> Document:
    """A game whose open loop has the given spectral radius."""
    random = np.random.default_rng(seed)

    def weight(size: int) -> Array:
        root = random.standard_normal((size, size))
        return root @ root.T / size + 0.3 * np.eye(size)

    A = random.standard_normal((n, n))
    return {
        "A": A * radius / np.abs(np.linalg.eigvals(A)).max(),
        "B1": random.standard_normal((n, m1)),
        "B2": random.standard_normal((n, m2)),
        "gamma": 0.95,
        **{name: weight(size) for name, size in {"Q1": n, "R11": m1, "R12": m2, "Q2": n, "R21": m1, "R22": m2}.items()},
        "target": random.standard_normal(n) * target,
        "noise": random.uniform(0.1, 0.5, n),
    }


def build(game: Document) -> Game:
    return Game(
        Dynamics(game["A"], game["B1"], game["B2"]),
        leader=Cost(game["Q1"], game["R11"], game["R12"]),
        attacker=Cost(game["Q2"], game["R21"], game["R22"], game.get("target")),
        gamma=game["gamma"],
        noise=game.get("noise"),
    )


@dataclass(frozen=True)
class Units:
    """The factors by which each signal and each player's cost grows."""

    x: Array
    u: Array
    v: Array
    leader: float
    attacker: float

    def convert(self, game: Document) -> Document:
        A, B1, B2, target, noise = matrices(game, "A B1 B2 target noise")
        x, u, v = self.x, self.u, self.v
        plant = {"A": A * x[:, None] / x, "B1": B1 * x[:, None] / u, "B2": B2 * x[:, None] / v}
        weights = {
            name: factor * np.array(game[name]) / np.outer(unit, unit)
            for names, factor in (("Q1 R11 R12", self.leader), ("Q2 R21 R22", self.attacker))
            for name, unit in zip(names.split(), (x, u, v), strict=True)
        }
        return game | plant | weights | {"target": target * x, "noise": noise * x}


def random_units(seed: int, n: int, m1: int, m2: int) -> Units:
    """Factors from 1e-6 to 1e6, often at either end."""
    random = np.random.default_rng([seed, 1])
    x, u, v, players = (10 ** random.uniform(-9, 9, size).clip(-6, 6) for size in (n, m1, m2, 2))
    return Units(x, u, v, *players)

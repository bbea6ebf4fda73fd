"""The attacker's own mathematics. It shares no code with the controller's, so that each checks the other."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from controller_service.support.arrays import Array
from controller_service.support.errors import InputError
from plc_sim.scenarios import Scenario


@dataclass(frozen=True, eq=False)
class Announcement:
    """The leader's strategy as the controller publishes it."""

    number: int
    K1: Array
    K2: Array
    M: Array
    F: Array
    L: Array
    C: Array
    offset: Array
    x_ref: Array
    u_ref: Array
    v_ref: Array
    z: Array

    @classmethod
    def parse(cls, document: Mapping[str, Any], sizes: tuple[int, int, int]) -> Self:
        n, m1, m2 = sizes
        try:
            k = len(document["F"])
            shapes = {"K1": (m1, n), "K2": (m2, n), "M": (m1, m2), "F": (k, k), "L": (k, m2), "C": (m1, k)}
            lengths = {"offset": m1, "x_ref": n, "u_ref": m1, "v_ref": m2, "z": k}
            arrays = {
                key: np.array(document[key], dtype=float).reshape(shape) for key, shape in (shapes | lengths).items()
            }
            return cls(int(document["announcement"]), **arrays)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the announced strategy does not fit this plant: {error}") from None


def linearise(scenario: Scenario) -> Array:
    """[A B1 B2] at the operating point, by central differences on the true plant."""
    (n, m1, _), plant, point = scenario.sizes, scenario.build_plant(), scenario.point

    def step(signals: Array) -> Array:
        return plant.step(*np.split(signals, [n, n + m1]))

    return np.column_stack(
        [(step(point + nudge) - step(point - nudge)) / (2 * nudge.max()) for nudge in np.diag(1e-5 * scenario.spans)]
    )


def _regulator(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    """The gain G of the optimal input G s, by doubling the horizon of the Riccati recursion."""
    direct = np.linalg.solve(R, S.T)
    motion, reach, value = A - B @ direct, B @ np.linalg.solve(R, B.T), Q - S @ direct
    for _ in range(40):
        shared = np.linalg.inv(np.eye(len(A)) + reach @ value)
        motion, reach, value = (
            motion @ shared @ motion,
            reach + motion @ shared @ reach @ motion.T,
            value + motion.T @ value @ shared @ motion,
        )
        if np.abs(motion).max() < 1e-14:
            break
    return np.asarray(-np.linalg.solve(R + B.T @ value @ B, S.T + B.T @ value @ A))


def best_deviation(scenario: Scenario, told: Announcement, target: Array) -> Array:
    """D of the optimal d = D [x − x_ref; z; 1], for an attacker who knows the plant and ignores its limits."""
    (n, m1, m2), k = scenario.sizes, len(told.F)
    states = n + k + 1
    basis = np.eye(states + m2)
    error, z, one, d = basis[:n], basis[n : n + k], basis[n + k : states], basis[states:]
    shift = np.concatenate([told.x_ref, told.u_ref, told.v_ref]) - scenario.point
    u = told.M @ d + told.C @ z - told.K1 @ error + np.outer(told.offset, one)
    signals = np.vstack([error, u, d - told.K2 @ error]) + np.outer(shift, one)
    step = np.vstack([linearise(scenario) @ signals - np.outer(shift[:n], one), told.F @ z + told.L @ d, one])

    Q2, R21, R22 = scenario.attacker_weights
    miss, u, v = np.split(signals, [n, n + m1])
    miss = miss - np.outer(target - scenario.point[:n], one)
    cost = miss.T @ Q2 @ miss + u.T @ R21 @ u + v.T @ R22 @ v
    step = step * np.sqrt(scenario.attacker.gamma)
    s, w = slice(states), slice(states, None)
    return _regulator(step[:, s], step[:, w], cost[s, s], cost[w, w], cost[s, w])

"""The plant, the players' costs and the leader's strategy. Signals are deviations from an operating point."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from controller_service.support.arrays import Array, as_matrix, as_vector, as_weight
from controller_service.support.errors import InputError


def check_discount(gamma: float) -> float:
    """The discount factor, which must lie strictly between 0 and 1."""
    if not 0 < gamma < 1:
        raise InputError(f"gamma must lie strictly between 0 and 1, but is {gamma}")
    return float(gamma)


class Dynamics:
    """x⁺ = A x + B1 u + B2 v, with A (n × n), B1 (n × m1) for the leader and B2 (n × m2) for the PLC."""

    def __init__(self, A: ArrayLike, B1: ArrayLike, B2: ArrayLike) -> None:
        self.n = len(as_matrix("A", A))
        self.A = as_matrix("A", A, self.n, self.n)
        self.B1 = as_matrix("B1", B1, rows=self.n)
        self.B2 = as_matrix("B2", B2, rows=self.n)
        self.m1: int = self.B1.shape[1]
        self.m2: int = self.B2.shape[1]

    @cached_property
    def step(self) -> Array:
        """[A B1 B2], which maps [x; u; v] to x⁺."""
        return np.hstack([self.A, self.B1, self.B2])

    @property
    def sizes(self) -> tuple[int, int, int]:
        """(n, m1, m2)."""
        return self.n, self.m1, self.m2


class Cost:
    """The stage cost (x − target)ᵀ Q (x − target) + uᵀ Ru u + vᵀ Rv v. The leader's has no target.

    `names` are what errors call the three weights.
    """

    def __init__(
        self,
        Q: ArrayLike,
        Ru: ArrayLike,
        Rv: ArrayLike,
        target: ArrayLike | None = None,
        *,
        names: tuple[str, str, str] = ("Q", "Ru", "Rv"),
    ) -> None:
        self._names = names
        self.Q = as_weight(names[0], Q, definite=False)
        self.Ru = as_weight(names[1], Ru, definite=True)
        self.Rv = as_weight(names[2], Rv, definite=True)
        self.target = np.zeros(len(self.Q)) if target is None else as_vector("target", target, len(self.Q))

    def check_sizes(self, sizes: tuple[int, int, int]) -> None:
        """Refuses weights that do not fit (n, m1, m2)."""
        for name, weight, size in zip(self._names, (self.Q, self.Ru, self.Rv), sizes, strict=True):
            as_matrix(name, weight, size, size)

    @cached_property
    def matrix(self) -> Array:
        """The cost as a quadratic form in [x; u; v], without the target."""
        return np.asarray(block_diag(self.Q, self.Ru, self.Rv))

    @cached_property
    def affine_matrix(self) -> Array:
        """The cost as a quadratic form in [x; 1; u; v]."""
        error = np.column_stack([np.eye(len(self.Q)), -self.target])
        return np.asarray(block_diag(error.T @ self.Q @ error, self.Ru, self.Rv))


class Game:
    """A plant, both players' costs, their common discount and the process noise.

    `noise` is a standard deviation per state (default 1) or an n × n covariance.
    """

    def __init__(
        self, dynamics: Dynamics, *, leader: Cost, attacker: Cost, gamma: float, noise: ArrayLike | None = None
    ) -> None:
        leader.check_sizes(dynamics.sizes)
        attacker.check_sizes(dynamics.sizes)
        if leader.target.any():
            raise InputError("the leader's cost has no target: the operating point is its set point")
        self.dynamics = dynamics
        self.leader = leader
        self.attacker = attacker
        self.gamma = check_discount(gamma)
        self.noise = _covariance(np.ones(dynamics.n) if noise is None else noise, dynamics.n)


def _covariance(noise: ArrayLike, n: int) -> Array:
    if np.ndim(np.array(noise, dtype=object)) == 2:
        return as_weight("noise", noise, n, definite=False)
    deviations = as_vector("noise", noise, n)
    if (deviations < 0).any():
        raise InputError("noise is a standard deviation and cannot be negative")
    if (deviations > 1e150).any():
        raise InputError("noise is too large: its square overflows")
    return np.diag(deviations**2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Strategy:
    """d = v + K2 x;  u = −K1 x + M d + C z + offset;  z⁺ = F z + L d.

    Without memory, z has no entries. Only compensation has an offset other than zero.
    """

    K1: Array
    K2: Array
    M: Array
    F: Array
    L: Array
    C: Array
    offset: Array

    @classmethod
    def undefended(cls, K1: Array, K2: Array) -> Self:
        """u = −K1 x, whatever the PLC does."""
        m1, m2 = len(K1), len(K2)
        F, L, C = np.zeros((0, 0)), np.zeros((0, m2)), np.zeros((m1, 0))
        return cls(K1=K1, K2=K2, M=np.zeros((m1, m2)), F=F, L=L, C=C, offset=np.zeros(m1))

    @property
    def memory(self) -> int:
        """The number of entries in z."""
        return len(self.F)

    def same_as(self, other: "Strategy") -> bool:
        """Whether all the matrices are equal."""
        return self is other or all(np.array_equal(value, vars(other)[name]) for name, value in vars(self).items())

    def as_dict(self) -> dict[str, Any]:
        """Matrices as lists of rows; F, L and C are [] without memory."""
        return {name: value.tolist() if value.size else [] for name, value in vars(self).items()}

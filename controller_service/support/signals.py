"""The tables that name the plant's signals, shared by the controller's configuration and by scenarios."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from controller_service.support.arrays import Array
from controller_service.support.errors import InputError
from controller_service.support.files import Section

MAX_STATES, MAX_INPUTS = 48, 12
"""With these, a cycle's values fit into one Modbus request."""


class Signals(Section):
    """A group of signals in engineering units. Each list has an entry per name."""

    names: Annotated[
        list[Annotated[str, Field(min_length=1, max_length=80)]], Field(min_length=1, max_length=MAX_STATES)
    ]
    units: list[Annotated[str, Field(max_length=20)]] | None = None
    min: list[float] | None = None
    max: list[float] | None = None
    span: list[Annotated[float, Field(gt=0)]] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, value in self:
            if isinstance(value, list) and len(value) != len(self.names):
                raise InputError(f"{key} has {len(value)} entries, but there are {len(self.names)} names")
        if self.span is None and (self.min is None or self.max is None):
            raise InputError("give min and max, or span for signals without limits")
        self._require(self.low < self.high, "min must be below max")
        self._require((self.spans > 1e-12) & (self.spans < 1e15), "the span must lie between 1e-12 and 1e15")
        for key in ("setpoint", "nominal", "fallback"):
            if (values := getattr(self, key, None)) is not None:
                within = (self.low <= values) & (values <= self.high) & (np.abs(values) < 1e18)
                self._require(within, f"{key} must lie between min and max")
        return self

    def _require(self, holds: np.ndarray, cause: str) -> None:
        if not holds.all():
            raise InputError(f"{self.names[int(holds.argmin())]}: {cause}")

    def _bound(self, values: list[float] | None, default: float) -> Array:
        return np.full(len(self.names), default) if values is None else np.array(values, dtype=float)

    @property
    def low(self) -> Array:
        return self._bound(self.min, -np.inf)

    @property
    def high(self) -> Array:
        return self._bound(self.max, np.inf)

    @property
    def spans(self) -> Array:
        with np.errstate(over="ignore"):
            return self.high - self.low if self.span is None else np.array(self.span, dtype=float)


class States(Signals):
    setpoint: list[float]
    safe_min: list[float] | None = None
    safe_max: list[float] | None = None

    @model_validator(mode="after")
    def _check_envelope(self) -> Self:
        low, high = self.envelope
        self._require((low < self.setpoint) & (self.setpoint < high), "setpoint must lie inside the safe envelope")
        return self

    @property
    def envelope(self) -> tuple[Array, Array]:
        return self._bound(self.safe_min, -np.inf), self._bound(self.safe_max, np.inf)


class PlcOutputs(Signals):
    nominal: Annotated[list[float], Field(max_length=MAX_INPUTS)]


class LeaderInputs(PlcOutputs):
    fallback: list[float] | None = None


class SignalTables(Section):
    """The states, the leader's inputs and the PLC's outputs."""

    x: States
    u: LeaderInputs
    v: PlcOutputs

    @property
    def sizes(self) -> tuple[int, int, int]:
        """(n, m1, m2)."""
        return len(self.x.names), len(self.u.names), len(self.v.names)

    @property
    def point(self) -> Array:
        """The configured operating point [x; u; v]."""
        return np.array(self.x.setpoint + self.u.nominal + self.v.nominal, dtype=float)

    @property
    def spans(self) -> Array:
        """Of [x; u; v]."""
        return np.concatenate([self.x.spans, self.u.spans, self.v.spans])

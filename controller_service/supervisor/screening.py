"""Classifies a cycle's readings: usable, bad, or outside the safe envelope."""

from operator import le

import numpy as np

from controller_service.supervisor.settings import Settings
from controller_service.support.arrays import Array
from controller_service.support.exchange import Observation
from controller_service.support.signals import Signals

_OVER_RANGE = 0.1
"""Spans by which a noisy sensor may read beyond its range."""
_LARGEST = 1e30


class _Range:
    def __init__(self, names: list[str], low: Array, high: Array) -> None:
        self._names, self._low, self._high = names, low.clip(min=-_LARGEST).tolist(), high.clip(max=_LARGEST).tolist()

    def outside(self, values: Array, what: str) -> str | None:
        numbers = values.tolist()
        if all(map(le, self._low, numbers)) and all(map(le, numbers, self._high)):
            return None
        for value, name, low, high in zip(numbers, self._names, self._low, self._high, strict=True):
            if not low <= value <= high:
                return f"{name} = {value:.6g} is {f'outside {what}' if np.isfinite(value) else 'not finite'}"
        return None


def _plausible(group: Signals) -> _Range:
    slack = _OVER_RANGE * group.spans
    return _Range(group.names, group.low - slack, group.high + slack)


class Screen:
    """Remembers the last cycle number, so that a repeated one counts as stale."""

    def __init__(self, settings: Settings) -> None:
        self._x, self._v = _plausible(settings.x), _plausible(settings.v)
        guarded = settings.x.safe_min is not None or settings.x.safe_max is not None
        self._envelope = _Range(settings.x.names, *settings.x.envelope) if guarded else None
        self._last_cycle: int | None = None

    def breach(self, x: Array) -> str | None:
        return self._envelope.outside(x, "the safe envelope") if self._envelope else None

    def classify(self, observation: Observation) -> tuple[str | None, str | None]:
        """(why the data cannot be used, which state is outside the envelope)."""
        x, v = observation.x, observation.v
        if x is None:
            return observation.fault or "x is missing", None
        stale, self._last_cycle = observation.cycle == self._last_cycle, observation.cycle
        if stale:
            return f"the cycle counter is frozen at {observation.cycle}", None
        if bad_x := self._x.outside(x, "its range"):
            return bad_x, None
        fault = observation.fault or ("v is missing" if v is None else self._v.outside(v, "its range"))
        return fault, self.breach(x)

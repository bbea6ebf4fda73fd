"""What a check finds out about one tag or link."""

import math
from dataclasses import dataclass

from controller_service.support.signals import Signals

_TINY = 1e-20


@dataclass
class Finding:
    key: str
    place: str
    value: list[float | None] | None = None
    quality: str | None = None
    round_trip_ms: float | None = None
    fault: str | None = None
    hint: str | None = None
    """The likely cause of the fault or, without a fault, something worth a look."""

    def note(self, numbers: list[float], seconds: float, quality: str = "Good") -> None:
        self.value = [number if math.isfinite(number) else None for number in numbers]
        self.quality, self.round_trip_ms = quality, round(seconds * 1000, 2)


def implausible(group: Signals, index: int, value: float) -> str | None:
    """Why the value cannot be this signal's."""
    name, slack = group.names[index], 0.1 * group.spans[index]
    if not math.isfinite(value):
        return f"{name} = {value} is not finite"
    if 0 < abs(value) < _TINY or abs(value) > 1 / _TINY:
        return f"{name} = {value:.3g} is not a believable value"
    if not group.low[index] - slack <= value <= group.high[index] + slack:
        return f"{name} = {value:.6g} is outside {group.low[index]:g} to {group.high[index]:g}"
    return None

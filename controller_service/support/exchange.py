"""What passes between the fieldbus, the supervisor and those who watch. Values are in engineering units."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Literal, TypeAlias

from controller_service.support.arrays import Array

EventKind: TypeAlias = Literal[
    "mode", "strategy", "defence", "rollback", "compromised", "false_reporting", "cleared", "trip", "learning",
    "learned", "relearn", "config", "operator", "link", "worker", "history", "state", "start",
]  # fmt: skip


class Mode(StrEnum):
    LEARNING = "learning"
    NOMINAL = "nominal"
    PROBING = "probing"
    INCENTIVE = "incentive"
    COMPENSATING = "compensating"
    SAFE = "safe"
    MANUAL = "manual"


@dataclass(slots=True)
class Observation:
    """One cycle's x with the same cycle's v, or the reason why they are not to be had."""

    cycle: int
    x: Array | None = None
    v: Array | None = None
    applied_u: Array | None = None
    """The u that the plant used in the cycle before, where it tells."""
    has_gain: bool = True
    """Whether the PLC says that it has the latest gain."""
    has_probe: bool = True
    """Whether the PLC says that this cycle's probe reached it in time."""
    fault: str | None = None


@dataclass(frozen=True, eq=False)
class Guidance:
    """What an honest PLC is asked to do: v = v_ref − gain (x − x_ref) + probe."""

    gain: Array
    x_ref: Array
    v_ref: Array


@dataclass(slots=True)
class Command:
    """The u for this cycle, and what to tell the PLC for the next."""

    u: Array
    guidance: Guidance
    probe: Array | None
    announcement: int
    """Counts the changes of the announced strategy."""


@dataclass(frozen=True)
class Event:
    """Something that an operator would want to know about."""

    cycle: int
    kind: EventKind
    message: str
    alarm: bool = False
    data: dict[str, Any] = field(default_factory=dict)

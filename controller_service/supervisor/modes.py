"""What overrides automatic control, and in which order."""

from controller_service.support.exchange import Mode

RECOVERY_CYCLES = 3


class Overrides:
    """A trip comes first, then bad data, then the operator's choice."""

    def __init__(self) -> None:
        self.trip: str | None = None
        """The first cause of a latched trip."""
        self.fault: str | None = "no data yet"
        self.operator: Mode | None = None
        """Manual or safe, where the operator has asked for it."""
        self.manual_u: list[float] | None = None
        self.breach: str | None = None
        """What was outside the envelope when x was last seen."""
        self._good_needed = 1
        self._has_run = False

    def see(self, fault: str | None, breach: str | None) -> None:
        """Takes one cycle's reason for distrusting the data, and breach of the envelope, if any."""
        self.trip = self.trip or breach
        self.breach = breach or (self.breach if fault else None)
        if fault:
            self._good_needed = RECOVERY_CYCLES if self._has_run else 1
            self.fault = fault
        elif self.fault:
            self._has_run = True
            self._good_needed -= 1
            self.fault = self.fault if self._good_needed else None

    @property
    def mode(self) -> Mode | None:
        """None where automatic control may act."""
        return Mode.SAFE if self.trip or self.fault else self.operator

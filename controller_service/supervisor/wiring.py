"""What the equipment allows, and the allowances for devices that share no cycle counter."""

from dataclasses import dataclass

import numpy as np

from controller_service.support.arrays import Array
from controller_service.support.exchange import Guidance

_HOLD = 8
_SETTLING = 2


@dataclass(frozen=True)
class Wiring:
    guided: bool = True
    """Whether the PLC takes a gain and probes from the leader."""
    acts: bool = True
    """False where nothing at all is written."""
    synchronised: bool = True
    """Whether each v is known to answer the x that it is paired with."""


class FreeRunning:
    """Without a counter, it is not known just when the PLC saw a new probe, nor just which x it answered."""

    def __init__(self) -> None:
        self._probe: Array | None = None
        self._guidance: Guidance | None = None
        self._age = 0
        self._last_target: Array | None = None
        self._pace: Array | float = 0.0

    @property
    def settled(self) -> bool:
        """Whether the PLC has surely had the latest guidance for a whole cycle."""
        return self._age >= _SETTLING

    def hold(self, probe: Array | None, guidance: Guidance) -> Array | None:
        """The probe to send: each stays for several cycles, so that most cycles are settled."""
        self._age += 1
        if guidance is not self._guidance or (self._age >= _HOLD and not (probe is None and self._probe is None)):
            self._probe, self._guidance, self._age = probe, guidance, 0
        return self._probe

    def forgive(self, deviation: Array, team_v: Array) -> Array:
        """The part of a deviation that an x from one cycle earlier or later would not explain."""
        step = np.abs(team_v - (team_v if self._last_target is None else self._last_target))
        self._last_target, self._pace = team_v, np.maximum(step, 0.97 * self._pace)
        return np.asarray(np.sign(deviation) * np.maximum(0.0, np.abs(deviation) - self._pace))

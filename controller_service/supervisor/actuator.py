"""The last step before u leaves: its limits, and the fading offset that keeps a switch from bumping."""

import math

import numpy as np

from controller_service.supervisor.settings import Settings
from controller_service.support.arrays import Array

_FADE = 0.8
_FADE_CYCLES = 40


class Actuator:
    """`u` is always finite and within `limits`."""

    def __init__(self, settings: Settings) -> None:
        self.u = np.array(settings.u.fallback or settings.u.nominal, dtype=float)
        self._m1 = settings.sizes[1]
        self._bump, self._fading = np.zeros(sum(settings.sizes[1:])), 0
        self._taken_over = False
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self.limits = settings.u.low, settings.u.high
        self._bounds = list(zip(*(limit.tolist() for limit in self.limits), strict=True))
        self._set(self.u)

    def _set(self, u: Array) -> None:
        values = u.tolist()
        # Every input is screened, so this cannot fail; if it did, the last good value is the safe one.
        if math.isfinite(sum(values)):
            for value, (low, high) in zip(values, self._bounds, strict=True):
                if not low <= value <= high:
                    u = u.clip(*self.limits)
                    break
            self.u = u

    def override(self, u: Array) -> None:
        """Automatic control is suspended; it will start again from this value."""
        self._taken_over, self._fading = True, 0
        self._bump[:] = 0
        self._set(u)

    def follow(self, law: Array, probe: Array | None) -> None:
        """Automatic control."""
        if self._taken_over:
            self._taken_over = False
            self.bridge(np.concatenate([self.u - law, 0 * self._bump[self._m1 :]]))
        if self._fading:
            law = law + self._bump[: self._m1]
            self._fading -= 1
            self._bump *= _FADE if self._fading else 0.0
        self._set(law if probe is None else law + probe)

    def bridge(self, jump: Array) -> None:
        """`jump` is the old law's [u; v^t] less the new law's, at the same state."""
        if not self._taken_over:
            self._bump, self._fading = self._bump + jump, _FADE_CYCLES

    @property
    def plc_offset(self) -> Array | None:
        """The PLC's share of the offset, which reaches it as a probe."""
        return self._bump[self._m1 :].copy() if self._fading and self._bump[self._m1 :].any() else None

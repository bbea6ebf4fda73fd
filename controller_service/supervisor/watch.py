"""The verdict on the PLC: compromised, lying, or honest again."""

from dataclasses import dataclass

import numpy as np

from controller_service.supervisor.detection import DeviationTest, MotionTest
from controller_service.supervisor.jobs import Outbox
from controller_service.supervisor.knowledge import Knowledge
from controller_service.supervisor.settings import Settings
from controller_service.supervisor.wiring import Wiring
from controller_service.support.arrays import Array

_QUIET = 40
_QUIET_AFTER_LYING = 120
_LONGEST_WAIT = 400


@dataclass(slots=True)
class Evidence:
    """One cycle, as the tests see it."""

    error: Array
    """x less its set point."""
    feedback: Array
    """K2 times that."""
    deviation: Array
    """The reported v less v^t, what an honest PLC would have answered."""
    probe: Array | None
    """The part of v^t that was a probe."""


class _Challenge:
    """A small probe that an honest PLC follows. An attacker held in line by an incentive has no reason to."""

    def __init__(self, spread: Array, largest: Array) -> None:
        self._size = np.minimum(4 * spread, largest)
        self._left = int(np.clip(100 * (spread / self._size).max() ** 2, 8, 400))
        self._ignored = self._asked = 0.0

    def probe(self) -> Array:
        return self._size if self._left % 2 else -self._size

    def passed(self, probe: Array, missing: Array) -> bool | None:
        """Takes a cycle's probe and how far the PLC was from following it. None until there is a verdict."""
        self._ignored -= float((missing / self._size) @ (probe / self._size))
        self._asked += float(((probe / self._size) ** 2).sum())
        self._left -= 1
        return None if self._left > 0 else self._ignored < 0.5 * self._asked / len(probe)


class Watch:
    """Raises `compromised` and `lying`, and clears them once the PLC is quiet and follows a challenge."""

    def __init__(self, settings: Settings, wiring: Wiring, outbox: Outbox) -> None:
        self._wiring = wiring
        self._outbox = outbox
        self._has_baseline = False
        self.compromised = False
        self.lying = False
        self.disturbed = False
        """Set when the plant's balance has shifted; whoever acts on that clears it."""
        self.deviation = DeviationTest(settings, settings.starting_strategy.K2)
        self.motion: MotionTest | None = None
        self._settings = settings
        self._quiet = 0
        self._failed_challenges = 0
        self._challenge: _Challenge | None = None

    def follow(self, settings: Settings, K2: Array, knowledge: Knowledge | None) -> None:
        """Takes up new settings or knowledge."""
        self._settings = settings
        self.deviation.expect(settings, K2, knowledge.law_tolerance if knowledge else None)
        fresh = not self._has_baseline and self.deviation.calibration is None
        if knowledge and knowledge.complete and fresh and self._wiring.synchronised:
            self.deviation.calibrate()
        self._has_baseline = knowledge is not None and knowledge.has_baseline
        previous, self.motion = self.motion, None
        if knowledge and knowledge.motion and settings.detection.check_motion:
            self.motion = MotionTest(knowledge, settings)
            if previous:
                self.motion.cusum, self.motion.pattern = previous.cusum, previous.pattern
        else:
            self.lying = False

    def probe(self) -> Array | None:
        """The challenge for the next cycle, while one is running."""
        return self._challenge.probe() if self._challenge else None

    def judge(self, now: Evidence, before: Evidence | None, gap: Array | None) -> None:
        """`gap` is the true v less the reported one in the cycle before."""
        if not (self._wiring.guided or self._has_baseline):
            return
        admitted = now.deviation.tolist()
        if self.deviation.update(admitted, now.feedback.tolist(), trusted=not self.compromised):
            self._accuse("v departs from " + ("what it was asked for" if self._wiring.guided else "its learned law"))
        if self.motion and before and gap is not None:
            false_report = self.motion.update(gap.tolist(), before.error.tolist(), admitted)
            if false_report and not self.compromised and self.motion.is_disturbance():
                self.motion, self.disturbed = None, True
                message = (
                    "The plant has been disturbed in a way that the PLC could not cause; its motion is measured afresh."
                )
                self._outbox.report("learning", message)
            elif false_report and not self.lying:
                self.lying = True
                self._accuse("its reports are false")
                message = "The plant does not move as the PLC's registers say that it should; v is now reconstructed."
                self._outbox.report("false_reporting", message, alarm=True)
        if not self.compromised:
            return
        if self._challenge is None:
            self._await_quiet()
            return
        asked, missing = (before.probe if before else None, gap) if self.lying else (now.probe, now.deviation)
        if asked is not None and missing is not None:
            passed = self._challenge.passed(asked, missing)
            if passed is not None:
                self._end_challenge(passed and self._level() < 0.9)

    def _accuse(self, cause: str) -> None:
        if not self.compromised:
            self.compromised = True
            early = "" if self._has_baseline else " before learning had finished"
            self._outbox.report("compromised", f"The PLC was found compromised{early}: {cause}.", alarm=True)

    def _level(self) -> float:
        return max(self.deviation.cusum.level, self.motion.level if self.motion else 0.0)

    def _await_quiet(self) -> None:
        self._quiet = self._quiet + 1 if self._level() < 0.5 else 0
        wait = (_QUIET_AFTER_LYING if self.lying else _QUIET) * 2**self._failed_challenges
        if self._quiet >= min(wait, _LONGEST_WAIT) and not self._wiring.guided:
            self._end_challenge(passed=True)
        elif self._quiet >= min(wait, _LONGEST_WAIT):
            spread = self.motion.spread if self.lying and self.motion else self.deviation.spread
            self._challenge = _Challenge(np.array(spread), self._settings.learning.probing * self._settings.v.spans)

    def _end_challenge(self, passed: bool) -> None:
        self._challenge, self._quiet = None, 0
        self._failed_challenges = 0 if passed else min(self._failed_challenges + 1, 10)
        if passed:
            self.compromised = self.lying = False
            self._outbox.report("cleared", "The PLC is honest again.")

"""Decides when to probe and when to learn, and which samples can be trusted."""

from functools import partial

import numpy as np

from controller_service.supervisor.jobs import Failure, Job, Outbox
from controller_service.supervisor.knowledge import (
    MOTION_SAMPLES,
    Knowledge,
    NoEffectError,
    learn_plant,
    learn_without_plc,
)
from controller_service.supervisor.settings import Settings
from controller_service.supervisor.store import SampleStore
from controller_service.support.arrays import Array

_QUARANTINE = 100
"""An alarm can come this long after an attack began, so the latest samples are not trusted yet."""
_GOOD_ENOUGH = 0.005
"""Probing goes on until the gain is expected to cost this little more than the optimum, …"""
_MOST_PROBED = 1900
"""… or until this many samples have been probed."""
_RETRY = 200
_SETTLING = 50
_SWITCH_CHANCE = 0.12


def _learn(rows: Array, settings: Settings, previous: Knowledge | None, settled_from: int) -> Knowledge:
    try:
        return learn_plant(rows, settings, previous, settled_from)
    except NoEffectError:
        if previous or len(rows) < max(_MOST_PROBED, settings.learning.samples):
            raise
        return learn_without_plc(rows, settings, trust_v=False)


class Learner:
    """Collects samples and turns them into knowledge."""

    def __init__(self, settings: Settings, outbox: Outbox) -> None:
        self.settings = settings
        self.store = SampleStore(settings.sizes)
        self.knowledge: Knowledge | None = None
        self.probing = True
        self.last_failure: str | None = None
        self._outbox = outbox
        self._job: Job[Knowledge] | None = None
        self._next_attempt = settings.learning.samples
        self._settled_from = 0
        self._trusted_up_to: int | None = None
        self._random = np.random.default_rng(settings.learning.seed)
        self._signs = np.ones(sum(settings.sizes[1:]))

    @property
    def trained(self) -> bool:
        return self.knowledge is not None and self.knowledge.complete

    def probe(self) -> Array:
        """The next probe for [u; v] in spans: random steps, so that slow and fast modes both move.

        The size varies too. The square of a two-level signal is constant, and the quadratic estimator needs it.
        """
        chance, size = self._random.random((2, len(self._signs)))
        self._signs[chance < _SWITCH_CHANCE] *= -1
        return np.asarray(self.settings.learning.probing * self._signs * (1 - 0.5 * size))

    def record(self, signals: Array, x_next: Array, probed: bool) -> None:
        """A compromised PLC's samples are kept only while there is nothing better to compensate with."""
        if self._trusted_up_to is None or not self.trained:
            self.store.add(signals, x_next, probed)

    def distrust(self) -> None:
        """The PLC has been found compromised."""
        self._job = None
        self._trusted_up_to = max(0, self.store.total - _QUARANTINE)
        if self.trained:
            self.store.forget_after(self._trusted_up_to)
            self.probing = False
        else:
            self._next_attempt = max(self.store.total + 100, self.settings.learning.samples // 2)

    def trust(self) -> None:
        """The PLC is honest again."""
        if self._trusted_up_to is not None:
            self.store.forget_after(self._trusted_up_to)
        self._trusted_up_to, self._job = None, None
        if self.trained:
            self._next_attempt = self.store.total + self.settings.learning.update_every
        else:
            self.knowledge, self.probing = None, True
            self._next_attempt = self.store.total + max(1, self.settings.learning.samples - self.store.probed)

    def advance(self) -> bool:
        """Starts or collects a job. True when `knowledge` is new."""
        if self._job is None:
            if self.store.total >= self._next_attempt and (self._trusted_up_to is None or not self.trained):
                self._start()
            return False
        if (result := self._job.poll()) is None:
            return False
        self._job = None
        if isinstance(result, Failure):
            if result.reason != self.last_failure:
                self._outbox.report("learning", f"No new gain adopted: {result.reason}.")
            self.last_failure = result.reason
            self._schedule(_RETRY if self.probing else self.settings.learning.update_every)
            return False
        moved = not np.array_equal(result.point, self.knowledge.point if self.knowledge else self.settings.point)
        self.knowledge, self.last_failure = result, None
        if result.complete:
            if self.probing and (result.excess <= _GOOD_ENOUGH or self.store.probed >= _MOST_PROBED):
                self.probing = False
                message = f"Probing is over; the gain should cost about {result.excess:.1%} more than the optimum."
                self._outbox.report("learned", message)
        elif self._trusted_up_to is None:
            # Only fresh probing can show that the PLC's outputs move the plant again.
            self.store.forget_after(0)
            self._schedule(max(_MOST_PROBED, self.settings.learning.samples))
            return True
        else:
            self.probing = False
        self._schedule(_RETRY if self.probing else self.settings.learning.update_every)
        if moved:
            self._resettle()
        return True

    def _resettle(self) -> None:
        """The plant's motion can be checked at a new operating point only once it has been measured there."""
        self._settled_from = self.store.total + _SETTLING
        self._next_attempt = min(self._next_attempt, self._settled_from + _QUARANTINE + 2 * MOTION_SAMPLES)

    def _schedule(self, samples: int) -> None:
        self._next_attempt = self.store.total + samples

    def _start(self) -> None:
        rows = self.store.rows(self.store.total - (_QUARANTINE if self.trained else 0))
        if not len(rows):
            self._schedule(_RETRY)
        elif self._trusted_up_to is None:
            previous = self.knowledge if self.trained else None
            self._job = self._outbox.submit(partial(_learn, rows, self.settings, previous, self._settled_from))
        else:
            self._job = self._outbox.submit(partial(learn_without_plc, rows, self.settings, trust_v=True))

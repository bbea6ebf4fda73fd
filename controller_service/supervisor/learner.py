"""Decides when to probe and when to learn, and which samples can be trusted."""

from dataclasses import replace
from functools import partial

import numpy as np

from controller_service.learning.samples import Samples
from controller_service.supervisor.jobs import Failure, Job, Outbox
from controller_service.supervisor.knowledge import (
    MOTION_SAMPLES,
    Base,
    Knowledge,
    NoEffectError,
    learn_plant,
    learn_without_plc,
)
from controller_service.supervisor.settings import Settings
from controller_service.supervisor.store import SampleStore
from controller_service.supervisor.unguided import learn_unguided
from controller_service.supervisor.wiring import Wiring
from controller_service.support.arrays import Array

_QUARANTINE = 100
"""An alarm can come this long after an attack began, so the latest samples are not trusted yet."""
_GOOD_ENOUGH = 0.005
"""Probing goes on until the gain is expected to cost this little more than the optimum, …"""
_MOST_PROBED = 1800
"""… or until this many samples have been probed."""
_RETRY = 200
_SETTLING = 50
_SWITCH_CHANCE = 0.12


def _learn(rows: Array, settings: Settings, base: Base, settled_from: int, first: bool) -> Knowledge:
    try:
        return learn_plant(rows, settings, base, settled_from, first)
    except NoEffectError:
        if not first or len(rows) < max(_MOST_PROBED, settings.learning.samples):
            raise
        return learn_without_plc(rows, settings, base, trust_v=False)


class Learner:
    """Collects samples and turns them into knowledge."""

    def __init__(self, settings: Settings, wiring: Wiring, base: Base, outbox: Outbox) -> None:
        self._wiring = wiring
        self.settings = settings
        self.base = base
        self.store = SampleStore(settings.sizes)
        self.knowledge: Knowledge | None = None
        self.probing = wiring.acts
        self.last_failure: str | None = None
        self._outbox = outbox
        self._job: Job[Knowledge] | None = None
        self._next_attempt = settings.learning.samples
        self.settled_from = 0
        self.trusted_up_to: int | None = None
        """While the PLC is compromised, the number of the last sample from before."""
        self._random = np.random.default_rng(settings.learning.seed)
        self._signs = np.ones(sum(settings.sizes[1:]))

    @property
    def trained(self) -> bool:
        return self.knowledge is not None and self.knowledge.has_baseline

    @property
    def _complete(self) -> bool:
        return self.knowledge is not None and self.knowledge.complete

    @property
    def _needs_tainted_samples(self) -> bool:
        """Without the PLC's help in probing, only the attack itself shows what v does to the plant."""
        return not self._complete and self._wiring.acts

    @property
    def samples(self) -> int:
        """How many count towards the first gain."""
        return self.store.probed if self._wiring.acts else self.store.total

    def probe(self) -> Array:
        """The next probe for [u; v] in spans: random steps, so that slow and fast modes both move.

        The size varies too. The square of a two-level signal is constant, and the quadratic estimator needs it.
        """
        chance, size = self._random.random((2, len(self._signs)))
        self._signs[chance < _SWITCH_CHANCE] *= -1
        return np.asarray(self.settings.learning.probing * self._signs * (1 - 0.5 * size))

    def record(self, signals: Array, x_next: Array, probed: bool) -> None:
        """A compromised PLC's samples are kept only while there is nothing better to compensate with."""
        if self.trusted_up_to is None or self._needs_tainted_samples:
            self.store.add(signals, x_next, probed)

    def distrust(self) -> None:
        """The PLC has been found compromised."""
        self._job = None
        self.trusted_up_to = max(0, self.store.total - _QUARANTINE)
        self.probing = self._needs_tainted_samples
        if not self.probing:
            self.store.forget_after(self.trusted_up_to)
        else:
            self._next_attempt = max(self.store.total + 100, self.settings.learning.samples // 2)

    def trust(self) -> None:
        """The PLC is honest again."""
        if self.trusted_up_to is not None:
            self.store.forget_after(self.trusted_up_to)
        self.trusted_up_to, self._job = None, None
        if self.trained:
            self.probing = False
            self._schedule(self.settings.learning.update_every)
        else:
            self.knowledge, self.probing = None, True
            self._schedule_first_gain()

    def resume(
        self, knowledge: Knowledge | None, rows: Array, probing: bool, settled_from: int, trusted_up_to: int | None
    ) -> None:
        """Carries on from saved state."""
        self.store.restore(rows)
        self.knowledge, self.probing, self.settled_from = knowledge, probing, settled_from
        self.trusted_up_to = trusted_up_to
        if knowledge:
            self._schedule(_RETRY if knowledge.complete or trusted_up_to is not None else _MOST_PROBED)
        else:
            self._schedule_first_gain()

    def start_warm(self, samples: Samples) -> None:
        """Learns from recorded samples at once, and probes only if they turn out not to be enough."""
        for signals, x_next in zip(samples.z, samples.x_next, strict=True):
            self.store.add(signals, x_next, probed=True)
        self.probing = False
        # The plant's motion is checked only against what this daemon has measured itself.
        self.settled_from = self.store.total + 1
        self._schedule(0)
        self._outbox.report("learning", f"Starting warm from {len(samples)} recorded samples.")

    def trusted_rows(self) -> Array:
        return self.store.rows(self.store.total - (_QUARANTINE if self.trained and self.trusted_up_to is None else 0))

    def reconfigure(self, settings: Settings, knowledge: Knowledge | None) -> None:
        """`knowledge` was learned for the new settings, where they need that and there was time for it."""
        old, self.settings, self._job = self.settings, settings, None
        moved = not np.array_equal(old.point, settings.point)
        if knowledge:
            self._adopt(knowledge)
        elif not self.trained:
            self.base = Base(settings.point if moved else self.base.point, self.base.strategy)
            self.knowledge = self.knowledge and self.knowledge.at(self.base.point)
            if self.trusted_up_to is None and self.knowledge is None:
                self._schedule_first_gain()
        elif moved or not old.same_objective(settings):
            base = Base(settings.point if moved else self.base.point, self.base.strategy)
            settled_from = self.store.total if moved else self.settled_from
            self._job = self._submit(self.trusted_rows(), base, settled_from)

    def advance(self) -> bool:
        """Starts or collects a job. True when `knowledge` is new."""
        if self._job is None:
            if self.store.total >= self._next_attempt and (self.trusted_up_to is None or self._needs_tainted_samples):
                self._start()
            return False
        if (result := self._job.poll()) is None:
            return False
        self._job = None
        if isinstance(result, Failure):
            if result.reason != self.last_failure:
                self._outbox.report("learning", f"No new gain adopted: {result.reason}.")
            self.last_failure = result.reason
            self.probing |= self._wiring.acts and not self.trained and self.trusted_up_to is None
            self._schedule(_RETRY if self.probing else self.settings.learning.update_every)
            return False
        self._adopt(result)
        return True

    def _adopt(self, knowledge: Knowledge) -> None:
        learning, moved = self.settings.learning, not np.array_equal(knowledge.point, self.base.point)
        if self.knowledge and self.trusted_up_to is not None and not knowledge.has_baseline:
            knowledge = replace(knowledge, law_tolerance=self.knowledge.law_tolerance)
        if knowledge.law_tolerance is not None and not self.trained:
            self._outbox.report("learned", "Learned the PLC's own law, against which it is now watched.")
        self.knowledge, self.last_failure = knowledge, None
        self.base = Base(knowledge.point, knowledge.strategy)
        if not knowledge.has_baseline and self.trusted_up_to is None:
            # Only fresh probing can show that the PLC's outputs move the plant again.
            self.store.forget_after(0)
            self._schedule(max(_MOST_PROBED, learning.samples))
            return
        if not knowledge.complete:
            self.probing = False
        elif self.probing and (knowledge.excess <= _GOOD_ENOUGH or self.store.probed >= _MOST_PROBED):
            self.probing = False
            message = f"Probing is over; the gain should cost about {knowledge.excess:.1%} more than the optimum."
            self._outbox.report("learned", message)
        self._schedule(_RETRY if self.probing else learning.update_every)
        if moved:
            self.resettle()

    def resettle(self) -> None:
        """The plant's balance has shifted, so its motion can be checked again only once it has been measured."""
        self.knowledge = self.knowledge and replace(self.knowledge, motion=None)
        self.settled_from, self._job = self.store.total + _SETTLING, None
        self._next_attempt = self.settled_from + _QUARANTINE + 2 * MOTION_SAMPLES
        if self.probing:
            self._schedule(_RETRY)

    def _schedule(self, samples: int) -> None:
        self._next_attempt = self.store.total + samples

    def _schedule_first_gain(self) -> None:
        self._schedule(max(1, self.settings.learning.samples - self.samples))

    def _submit(self, rows: Array, base: Base, settled_from: int) -> Job[Knowledge]:
        if self._wiring.guided:
            return self._outbox.submit(partial(_learn, rows, self.settings, base, settled_from, not self.trained))
        return self._outbox.submit(partial(learn_unguided, rows, self.settings, base, self._wiring.acts))

    def _start(self) -> None:
        # An unguided PLC's law is learned once: following it later would let a slow attack pass for honest.
        settled = self.trained and not self._wiring.guided and self.trusted_up_to is None
        if settled or not len(rows := self.trusted_rows()):
            self._schedule(_RETRY)
        elif self.trusted_up_to is None:
            self._job = self._submit(rows, self.base, self.settled_from)
        else:
            self._job = self._outbox.submit(partial(learn_without_plc, rows, self.settings, self.base, trust_v=True))

"""The supervisor: one observation in, one command out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from controller_service.game.model import Strategy
from controller_service.supervisor import explain
from controller_service.supervisor.actuator import Actuator
from controller_service.supervisor.defence import Defence
from controller_service.supervisor.jobs import Outbox
from controller_service.supervisor.knowledge import Base, Knowledge
from controller_service.supervisor.learner import Learner
from controller_service.supervisor.modes import Overrides
from controller_service.supervisor.plans import Case, Kind
from controller_service.supervisor.screening import Screen
from controller_service.supervisor.settings import Settings
from controller_service.supervisor.watch import Evidence, Watch
from controller_service.supervisor.wiring import FreeRunning, Wiring
from controller_service.support.arrays import Array
from controller_service.support.exchange import Command, Guidance, Mode, Observation

_GAIN_GRACE = 5
"""Cycles for which a PLC may say that it still lacks the latest gain, before it is judged all the same."""
_BRIEF = 5
"""An override this short suspends no test, or a PLC could hide behind a spoilt reply now and then."""
_LONGEST_RETURN = 60
"""Cycles that the plant is given to come back to where the predictor is good, after an override."""


@dataclass(slots=True)
class Cycle:
    """A cycle with good data, in engineering units."""

    number: int
    signals: Array
    """[x; u; v], with v as reported."""
    evidence: Evidence
    probed: bool
    cost: float
    true_v: Array | None
    """The v of the cycle before, reconstructed from the plant's motion."""

    @property
    def target_v(self) -> Array:
        """v^t: what an honest PLC would have answered."""
        return self.signals[-len(self.evidence.deviation) :] - self.evidence.deviation


class Supervisor:
    """Call `step` once a cycle, then empty `outbox`: log its events, run its jobs and set their results."""

    defence_type = Defence

    def __init__(self, settings: Settings, wiring: Wiring | None = None) -> None:
        self.wiring = wiring = wiring or Wiring()
        self._free = None if wiring.synchronised else FreeRunning()
        self.outbox = Outbox()
        self.overrides = Overrides()
        self.actuator = Actuator(settings)
        self.learner = Learner(settings, wiring, Base(settings.point, settings.starting_strategy), self.outbox)
        self.watch = Watch(settings, wiring, self.outbox)
        self.defence: Defence | None = None
        self.mode = Mode.SAFE
        self.last: Cycle | None = None
        self.announcement = 0
        self._probe: Array | None = None
        self._leader_probe: Array | None = None
        self._without_gain = self._away = 0
        self._suspended = 0
        self._requests: list[Callable[[], None]] = []
        self._configure(settings)
        self._set_base(self.learner.base)
        self._announced = self.base

    def _configure(self, settings: Settings) -> None:
        self.settings = settings
        self.screen = Screen(settings)
        self._n, self._m1, _ = settings.sizes
        self._v_low, self._v_high = settings.v.low, settings.v.high
        margin = 1e-4 * settings.v.spans
        self._v_inside = list(zip((self._v_low + margin).tolist(), (self._v_high - margin).tolist(), strict=True))
        self._input_spans = np.concatenate([settings.u.spans, settings.v.spans])
        self._weights = settings.leader.matrix

    def _set_base(self, base: Base) -> None:
        self.point, self.base = base.point, base.strategy
        self._x_ref, self._u_ref, self._v_ref = np.split(base.point, [self._n, self._n + self._m1])
        self.guidance = Guidance(base.strategy.K2, self._x_ref, self._v_ref)

    @property
    def compromised(self) -> bool:
        """Also true where the PLC's reported outputs turn out not to move the plant."""
        return self.watch.compromised or (self.learner.knowledge is not None and not self.learner.trained)

    @property
    def announced(self) -> Strategy:
        return self.defence.announced if self.defence else self.base

    @property
    def enforced(self) -> Strategy:
        return self.defence.plan.strategy if self.defence else self.base

    @property
    def explanation(self) -> str:
        if self.overrides.mode:
            return explain.overridden(self.overrides, self.settings.safety, self.wiring.acts)
        if self.compromised:
            return explain.compromised(self.learner, self.watch.lying, self.defence, self.wiring.acts)
        return explain.honest(self.learner, self.wiring.acts)

    def reconfigure(self, settings: Settings, knowledge: Knowledge | None) -> None:
        """New limits on u hold at once. The rest waits for the end of the next step, when the PLC can be told."""
        self.actuator.configure(settings)
        self._requests.append(partial(self._take_settings, settings, knowledge))

    def relearn(self) -> None:
        """Forgets the samples and the verdict on the PLC; the present gain holds the plant meanwhile."""
        self._requests.append(self._start_afresh)

    def _take_settings(self, settings: Settings, knowledge: Knowledge | None) -> None:
        old = self.settings
        self._configure(settings)
        self.learner.reconfigure(settings, knowledge)
        if any(getattr(old, key) != getattr(settings, key) for key in ("x", "u", "v", "cost", "attacker", "defence")):
            self.defence = None
        self.follow_learner()

    def _start_afresh(self) -> None:
        self.learner = Learner(self.settings, self.wiring, self.learner.base, self.outbox)
        self.watch, self.defence = Watch(self.settings, self.wiring, self.outbox), None
        self.follow_learner()

    def follow_learner(self) -> None:
        """Takes up the learner's gain, operating point and knowledge."""
        base, knowledge = self.learner.base, self.learner.knowledge
        if not (np.array_equal(base.point, self.point) and base.strategy.same_as(self.base)):
            self._set_base(base)
            self.defence = None
            if knowledge and (report := knowledge.report):
                message = f"Adopted a gain learned from {report.samples} samples (excitation {report.excitation:.2g})."
                self.outbox.report("strategy", message, **base.strategy.as_dict())
        self.watch.follow(self.settings, self.base.K2, knowledge)
        if knowledge and self.defence:
            self.defence.case = Case(knowledge, self.settings, self.defence.case.reconstructed)
        elif knowledge and not self.learner.trained and not self.watch.compromised:
            message = "The PLC's reported outputs do not move the plant: its registers lie, or probing is too weak."
            self.outbox.report("compromised", message, alarm=True)

    def step(self, observation: Observation) -> Command:
        """The command for this cycle. Its u is finite and within limits, whatever the observation."""
        self.outbox.cycle = observation.cycle
        fault, breach = self.screen.classify(observation)
        if breach and not self.overrides.trip:
            self.outbox.report("trip", f"Tripped: {breach}.", alarm=True)
        self.overrides.see(fault, breach)
        if fault or observation.x is None or observation.v is None:
            self.last = self._probe = None
            self._free = self._free and FreeRunning()
            self._override(None)
            self.serve_requests()
        else:
            self._run_cycle(observation, observation.x, observation.v)
        self._update_mode()
        if (announced := self.announced) is not self._announced:
            self.announcement += not announced.same_as(self._announced)
            self._announced = announced
        return Command(self.actuator.u, self.guidance, self._probe, self.announcement)

    def _run_cycle(self, observation: Observation, x: Array, v: Array) -> None:
        before = self.last if self.last and self.last.number == observation.cycle - 1 else None
        probe = self._probe if (before and observation.has_probe) or self._free else None
        settled = self._free is None or self._free.settled
        gap = self._close(before, x, observation.applied_u, settled) if before else None
        error = x - self._x_ref
        feedback = self.base.K2.dot(error)
        team_v = self._v_ref - feedback
        d = deviation = v - team_v
        if probe is not None or not self._is_free(team_v):
            deviation = v - (team_v if probe is None else team_v + probe).clip(self._v_low, self._v_high)
        evidence, free = Evidence(error, feedback, deviation, probe), self.defence is None or self._is_free(v)
        judged = replace(evidence, deviation=self._free.forgive(evidence.deviation, team_v)) if self._free else evidence
        self._without_gain = 0 if observation.has_gain or not self.wiring.guided else self._without_gain + 1
        if settled and not 0 < self._without_gain <= _GAIN_GRACE:
            self._judge(judged, before.evidence if before else None, None if self._away else gap)
        true_v = before.signals[self._n + self._m1 :] + gap if before and gap is not None else None

        automatic, defence = self.overrides.mode is None, self.defence
        if automatic:
            self.actuator.follow(self._u_ref + self._control(error, d, free, before, true_v), self._leader_probe)
        else:
            self._override(error)
        if not self.wiring.acts and observation.applied_u is not None:
            self.actuator.u = observation.applied_u
        signals = np.concatenate((x, self.actuator.u, v))
        deviations = signals - self.point
        cost = float(self._weights.dot(deviations).dot(deviations))
        self.last = Cycle(observation.cycle, signals, evidence, self._leader_probe is not None, cost, true_v)
        if automatic and defence and not defence.case.reconstructed:
            defence.record(error, d, deviations[self._n : self._n + self._m1], free, cost)
        self._take_up_changes(x, d, automatic)
        self._choose_probe(x, automatic)

    def _close(self, before: Cycle, x: Array, applied_u: Array | None, settled: bool) -> Array | None:
        """Completes the last cycle's transition. Gives its true v less its reported v, where that is known."""
        if applied_u is not None:
            before.signals[self._n : self._n + self._m1] = applied_u
        if settled and not self._away:
            self.learner.record(before.signals, x, before.probed)
        return self.watch.motion.gap(before.signals, x) if self.watch.motion else None

    def _judge(self, now: Evidence, before: Evidence | None, gap: Array | None) -> None:
        was_compromised = self.watch.compromised
        self.watch.judge(now, before, gap)
        if self.watch.compromised != was_compromised:
            (self.learner.trust if was_compromised else self.learner.distrust)()
        if self.watch.disturbed:
            self.watch.disturbed = False
            self.learner.resettle()

    def _control(self, error: Array, d: Array, free: bool, before: Cycle | None, true_v: Array | None) -> Array:
        """The automatic law's u, as a deviation."""
        defence, self._away = self.defence, max(0, self._away - 1)
        if self._suspended:
            self._suspended = 0
            if defence:
                defence.resume()
                self.announcement += 1
        if defence is None:
            return -(self.base.K1 @ error)
        if not defence.case.reconstructed:
            defence.listen(error, d, free)
            return defence.output(error, d)
        if before and true_v is not None:
            deviations = np.concatenate([before.signals[: self._n + self._m1], true_v]) - self.point
            late_error, late_u, late_v = np.split(deviations, [self._n, self._n + self._m1])
            late_d = late_v + self.base.K2 @ late_error
            defence.listen(late_error, late_d, True)
            defence.record(late_error, late_d, late_u, True, float(deviations @ self._weights @ deviations))
        return defence.output(error, None)

    def _is_free(self, v: Array) -> bool:
        for value, (low, high) in zip(v.tolist(), self._v_inside, strict=False):  # noqa: SIM110 (all() is slower)
            if not low < value < high:
                return False
        return True

    def _override(self, error: Array | None) -> None:
        """u while a trip, bad data or the operator has suspended automatic control."""
        overrides, safety = self.overrides, self.settings.safety
        self._suspended, self._leader_probe = self._suspended + 1, None
        if self._suspended > _BRIEF:
            self._away = min(self._away + 1, _LONGEST_RETURN)
        if not self.wiring.acts:
            return
        if self.defence:
            self.defence.interrupt()
        action = safety.on_trip if overrides.trip and not overrides.fault else safety.on_bad_data
        if overrides.mode is Mode.MANUAL:
            u = np.array(overrides.manual_u, dtype=float)
        elif action == "regulate" and error is not None:
            u = self._u_ref - self.base.K1 @ error
        elif action == "hold":
            u = self.actuator.u
        else:
            u = np.array(self.settings.u.fallback) if self.settings.u.fallback else self._u_ref
        self.actuator.override(u)

    def _law(self, x: Array, d: Array) -> Array:
        """[u; v^t] under what is in force, without probing or bump."""
        strategy, error = self.enforced, x - self._x_ref
        u = self._u_ref + strategy.offset - strategy.K1 @ error
        if self.defence:
            u = u + strategy.M @ d + strategy.C @ self.defence.z
        return np.concatenate([u, self._v_ref - strategy.K2 @ error])

    def serve_requests(self) -> None:
        while self._requests:
            self._requests.pop(0)()

    def _take_up_changes(self, x: Array, d: Array, automatic: bool) -> None:
        """Finished jobs, the operator's requests and the verdict on the PLC, without a bump."""
        learned = self.learner.advance()
        if not (learned or self._requests or self._defence_needs_attention()):
            return
        strategy, point, old = self.enforced, self.point, self._law(x, d)
        if learned:
            self.follow_learner()
        self.serve_requests()
        if not self._should_defend():
            self.defence = None
        elif self.defence is None or self.defence.case.reconstructed != self.watch.lying:
            assert self.learner.knowledge is not None
            self.defence = self.defence_type(Case(self.learner.knowledge, self.settings, self.watch.lying), self.outbox)
        elif automatic:
            self.defence.advance()
        # An attacker who has answered an offer counts on it being applied exactly.
        exact = self.defence is not None and self.defence.plan.kind in (Kind.PROBE, Kind.INCENTIVE)
        if (not strategy.same_as(self.enforced) or point is not self.point) and not exact:
            self.actuator.bridge(old - self._law(x, d))

    def _should_defend(self) -> bool:
        able = self.learner.knowledge is not None and self.settings.defence.enabled and not self.overrides.trip
        return able and self.wiring.acts and self.compromised

    def _defence_needs_attention(self) -> bool:
        if self.defence is None:
            return self._should_defend()
        return self.defence.thinking or self.defence.case.reconstructed != self.watch.lying or not self._should_defend()

    def _choose_probe(self, x: Array, automatic: bool) -> None:
        self._leader_probe, self._probe = None, self.watch.probe()
        if automatic and self.learner.probing:
            probe = self.learner.probe() * self._input_spans
            # Probing pauses well before it could cause a trip.
            if self.screen.breach(self._x_ref + 1.3 * (x - self._x_ref)) is None:
                self._leader_probe = probe[: self._m1]
                self._probe = probe[self._m1 :] if self._probe is None else self._probe
        if not self.watch.compromised and (offset := self.actuator.plc_offset) is not None:
            self._probe = offset if self._probe is None else offset + self._probe
        self._probe = self._probe if self.wiring.guided else None
        if self._free:
            self._probe = self._free.hold(self._probe, self.guidance)

    def _update_mode(self) -> None:
        automatic = self.defence.mode if self.defence else Mode.NOMINAL if self.learner.trained else Mode.LEARNING
        mode = self.overrides.mode or automatic
        if mode is not self.mode:
            previous, self.mode = self.mode, mode
            message = f"Mode {previous} → {mode}. {self.explanation}"
            self.outbox.report("mode", message, alarm=mode is Mode.SAFE, mode=str(mode))

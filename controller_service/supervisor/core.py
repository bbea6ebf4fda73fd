"""The supervisor: one observation in, one command out."""

from dataclasses import dataclass

import numpy as np

from controller_service.game.model import Strategy
from controller_service.supervisor.defence import Defence
from controller_service.supervisor.jobs import Outbox
from controller_service.supervisor.learner import Learner
from controller_service.supervisor.modes import Overrides
from controller_service.supervisor.plans import Case, Kind
from controller_service.supervisor.screening import Screen
from controller_service.supervisor.settings import Settings
from controller_service.supervisor.watch import Evidence, Watch
from controller_service.support.arrays import Array
from controller_service.support.exchange import Command, Guidance, Mode, Observation

_BUMP_FADE = 0.8
_BUMP_CYCLES = 40
_GAIN_GRACE = 5
"""Cycles for which a PLC may say that it still lacks the latest gain, before it is judged all the same."""


@dataclass(slots=True)
class Cycle:
    """A cycle with good data, in engineering units."""

    number: int
    signals: Array
    """[x; u; v], with v as reported."""
    evidence: Evidence
    probed: bool
    cost: float
    true_v: Array | None = None
    """The v of the cycle before, reconstructed from the plant's motion."""


class Supervisor:
    """Call `step` once a cycle, then empty `outbox`: log its events, run its jobs and set their results."""

    def __init__(self, settings: Settings) -> None:
        self.outbox = Outbox()
        self.overrides = Overrides()
        self.learner = Learner(settings, self.outbox)
        self.watch = Watch(settings)
        self.defence: Defence | None = None
        self.mode = Mode.SAFE
        self.last: Cycle | None = None
        self.announcement = 0
        self.u = np.array(settings.u.fallback or settings.u.nominal, dtype=float)
        self._manual_u = self.u
        self._probe: Array | None = None
        self._leader_probe: Array | None = None
        self._bump, self._bump_left = np.zeros(sum(settings.sizes[1:])), 0
        self._without_gain = 0
        self._announced = settings.starting_strategy
        self._in_control = True
        self._configure(settings)
        self._set_base(settings.point, settings.starting_strategy)

    def _configure(self, settings: Settings) -> None:
        self.settings = self.learner.settings = settings
        self.screen = Screen(settings)
        self._n, self._m1, _ = settings.sizes
        self.u_limits = self._u_low, self._u_high = settings.u.low, settings.u.high
        self._v_low, self._v_high = settings.v.low, settings.v.high
        self._v_inside = (self._v_low + 1e-4 * settings.v.spans, self._v_high - 1e-4 * settings.v.spans)
        self._input_spans = np.concatenate([settings.u.spans, settings.v.spans])
        self._weights = settings.leader.matrix

    def _set_base(self, point: Array, strategy: Strategy) -> None:
        self.point, self.base = point, strategy
        self._x_ref, self._u_ref, self._v_ref = np.split(point, [self._n, self._n + self._m1])
        self.guidance = Guidance(strategy.K2, self._x_ref, self._v_ref)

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

    def step(self, observation: Observation) -> Command:
        """The command for this cycle. Its u is finite and within limits, whatever the observation."""
        self.outbox.cycle = observation.cycle
        fault, breach = self.screen.classify(observation)
        if breach and not self.overrides.trip:
            self.outbox.report("trip", f"Tripped: {breach}.", alarm=True)
        self.overrides.see(fault, breach)
        if fault or observation.x is None or observation.v is None:
            self.last, self._probe, self._leader_probe = None, None, None
            self._override(None)
        else:
            self._run_cycle(observation, observation.x, observation.v)
        self._update_mode()
        if not self.announced.same_as(self._announced):
            self.announcement += 1
        self._announced = self.announced
        return Command(self.u, self.guidance, self._probe, self.announcement)

    def _run_cycle(self, observation: Observation, x: Array, v: Array) -> None:
        before = self.last if self.last and self.last.number == observation.cycle - 1 else None
        probe = self._probe if before and observation.has_probe else None
        gap = self._close(before, x, observation.applied_u) if before else None
        error = x - self._x_ref
        team_v = self._v_ref - self.base.K2 @ error
        target_v = np.minimum(np.maximum(team_v if probe is None else team_v + probe, self._v_low), self._v_high)
        evidence = Evidence(error, v - target_v, probe)
        self._without_gain = 0 if observation.has_gain else self._without_gain + 1
        if not 0 < self._without_gain <= _GAIN_GRACE:
            self._judge(evidence, before.evidence if before else None, gap)
        true_v = before.signals[self._n + self._m1 :] + gap if before and gap is not None else None

        automatic, defence = self.overrides.mode is None, self.defence
        d = v - team_v
        if not automatic:
            self._override(error)
        elif defence is None:
            self._apply(-self.base.K1 @ error)
        elif defence.case.reconstructed:
            if before and true_v is not None:
                self._defend_late(defence, before, true_v)
            self._apply(defence.output(error, None))
        else:
            defence.listen(error, d, self._is_free(v))
            self._apply(defence.output(error, d))

        signals = np.concatenate([x, self.u, v])
        deviations = signals - self.point
        cost = float(deviations @ self._weights @ deviations)
        self.last = Cycle(observation.cycle, signals, evidence, self._leader_probe is not None, cost, true_v)
        if automatic and defence and not defence.case.reconstructed:
            defence.record(error, d, self.u - self._u_ref, self._is_free(v), cost)
        self._prepare_next(x, d, automatic)

    def _close(self, before: Cycle, x: Array, applied_u: Array | None) -> Array | None:
        """Completes the last cycle's transition. Gives its true v less its reported v, where that is known."""
        if applied_u is not None:
            before.signals[self._n : self._n + self._m1] = applied_u
        self.learner.record(before.signals, x, before.probed)
        return self.watch.motion.gap(before.signals, x) if self.watch.motion else None

    def _is_free(self, v: Array) -> bool:
        return bool((v > self._v_inside[0]).all() and (v < self._v_inside[1]).all())

    def _defend_late(self, defence: Defence, before: Cycle, true_v: Array) -> None:
        deviations = np.concatenate([before.signals[: self._n + self._m1], true_v]) - self.point
        error, u, v = np.split(deviations, [self._n, self._n + self._m1])
        d = v + self.base.K2 @ error
        defence.listen(error, d, True)
        defence.record(error, d, u, True, float(deviations @ self._weights @ deviations))

    def _judge(self, now: Evidence, before: Evidence | None, gap: Array | None) -> None:
        watch = self.watch
        compromised, lying = watch.compromised, watch.lying
        watch.judge(now, before, gap)
        if watch.lying and not lying:
            message = "The PLC is compromised: the plant does not move as its registers say that it should."
            self.outbox.report("false_reporting", message, alarm=True)
        if watch.compromised and not compromised:
            early = "" if self.learner.trained else " before learning had finished"
            cause = "its reports are false" if watch.lying else "v departs from what it was asked for"
            self.outbox.report("compromised", f"The PLC was found compromised{early}: {cause}.", alarm=True)
            self.learner.distrust()
        elif compromised and not watch.compromised:
            self.outbox.report("cleared", "The PLC is honest again: it is quiet and has followed a challenge.")
            self.learner.trust()

    def _apply(self, deviation: Array) -> None:
        """Sets u from the control law's output, with the probe and what is left of a switch's bump."""
        u = self._u_ref + deviation
        if not self._in_control:
            self._in_control = True
            self._bump[: self._m1], self._bump_left = self.u - u, _BUMP_CYCLES
        if self._bump_left:
            u = u + self._bump[: self._m1]
        self._write(u if self._leader_probe is None else u + self._leader_probe)

    def _write(self, u: Array) -> None:
        # Every input is screened, so this cannot fail; if it did, the last good value is the safe one.
        if np.isfinite(u).all():
            self.u = np.minimum(np.maximum(u, self._u_low), self._u_high)

    def _override(self, error: Array | None) -> None:
        """u while a trip, bad data or the operator has suspended automatic control."""
        overrides, safety = self.overrides, self.settings.safety
        self._in_control, self._leader_probe = self._in_control and self.learner.store.total == 0, None
        if self.defence:
            self.defence.interrupt()
        action = safety.on_trip if overrides.trip and not overrides.fault else safety.on_bad_data
        if overrides.mode is Mode.MANUAL:
            self._write(self._manual_u)
        elif action == "regulate" and error is not None:
            self._write(self._u_ref - self.base.K1 @ error)
        elif action == "hold":
            self._write(self.u)
        else:
            self._write(np.array(self.settings.u.fallback) if self.settings.u.fallback else self._u_ref)

    def _law(self, x: Array, d: Array) -> Array:
        """[u; v^t] under what is in force, without probing or bump."""
        strategy, error = self.enforced, x - self._x_ref
        u = self._u_ref + strategy.offset - strategy.K1 @ error
        if self.defence:
            u = u + strategy.M @ d + strategy.C @ self.defence.z
        return np.concatenate([u, self._v_ref - strategy.K2 @ error])

    def _prepare_next(self, x: Array, d: Array, automatic: bool) -> None:
        """Takes up finished jobs, smooths any switch that they bring, and chooses the next probe."""
        if self._bump_left:
            self._bump_left -= 1
            self._bump *= _BUMP_FADE if self._bump_left else 0.0
        learned = self.learner.advance()
        if learned or self.compromised or self.defence:
            strategy, point, old = self.enforced, self.point, self._law(x, d)
            if learned:
                self._adopt()
            self._direct_defence(automatic)
            # An attacker who has answered an offer counts on it being applied exactly.
            exact = self.defence is not None and self.defence.plan.kind in (Kind.PROBE, Kind.INCENTIVE)
            if (not strategy.same_as(self.enforced) or point is not self.point) and not exact:
                self._bump, self._bump_left = self._bump + old - self._law(x, d), _BUMP_CYCLES

        self._leader_probe, self._probe = None, self.watch.probe()
        if automatic and self.learner.probing:
            probe = self.learner.probe() * self._input_spans
            # Probing pauses well before it could cause a trip.
            if self.screen.breach(self._x_ref + 1.3 * (x - self._x_ref)) is None:
                self._leader_probe = probe[: self._m1]
                self._probe = probe[self._m1 :] if self._probe is None else self._probe
        if self._bump_left and not self.watch.compromised:
            self._probe = self._bump[self._m1 :] + (0 if self._probe is None else self._probe)

    def _adopt(self) -> None:
        knowledge = self.learner.knowledge
        assert knowledge is not None
        first = self.watch.deviation.calibration is None and self.mode is not Mode.NOMINAL
        moved = not np.array_equal(knowledge.point, self.point)
        if moved or not np.array_equal(knowledge.team.K, np.vstack([self.base.K1, self.base.K2])):
            self._set_base(knowledge.point, knowledge.strategy)
            if report := knowledge.report:
                message = f"Adopted a gain learned from {report.samples} samples (excitation {report.excitation:.2g})."
                self.outbox.report("strategy", message, **knowledge.strategy.as_dict())
        self.watch.follow(self.settings, knowledge)
        if first and knowledge.complete:
            self.watch.deviation.calibrate()
        if not knowledge.complete and not self.watch.compromised and self.defence is None:
            message = "The PLC's reported outputs do not move the plant: its registers lie, or probing is too weak."
            self.outbox.report("compromised", message, alarm=True)
        if self.defence and not knowledge.complete:
            self.defence.case = Case(knowledge, self.settings, reconstructed=False)
        else:
            self.defence = None

    def _direct_defence(self, automatic: bool) -> None:
        """Starts, restarts, advances or ends the defence, as the verdict on the PLC requires."""
        knowledge, settings = self.learner.knowledge, self.settings
        if knowledge is None or not self.compromised or not settings.defence.enabled or self.overrides.trip:
            self.defence = None
        elif self.defence is None or self.defence.case.reconstructed != self.watch.lying:
            self.defence = Defence(Case(knowledge, settings, self.watch.lying), self.outbox)
        elif automatic:
            self.defence.advance()

    def _update_mode(self) -> None:
        automatic = self.defence.mode if self.defence else Mode.NOMINAL if self.learner.trained else Mode.LEARNING
        mode = self.overrides.mode or automatic
        if mode is not self.mode:
            previous, self.mode = self.mode, mode
            message = f"Mode {previous} → {mode}. {self.explanation}"
            self.outbox.report("mode", message, alarm=mode is Mode.SAFE, mode=str(mode))

    @property
    def explanation(self) -> str:
        """What the controller believes and does, in a sentence."""
        overrides, safety = self.overrides, self.settings.safety
        doing = {"fallback": "u is at its fallback value", "hold": "u is held", "regulate": "u only regulates"}
        if overrides.fault:
            return f"The data cannot be used ({overrides.fault}), so {doing[safety.on_bad_data]} until it returns."
        if overrides.trip:
            return f"Tripped because {overrides.trip}; {doing[safety.on_trip]} until the trip is acknowledged."
        if overrides.operator is Mode.MANUAL:
            return "The operator sets u."
        if overrides.operator:
            return f"The operator asked for safe mode, so {doing[safety.on_bad_data]}."
        if self.compromised:
            belief = "The PLC is compromised" + (" and its registers lie" if self.watch.lying else "")
            belief = belief if self.learner.trained else "The PLC was compromised before learning had finished"
            if not self.settings.defence.enabled:
                return f"{belief}, and the defence is switched off."
            return f"{belief}: {self.defence.explanation if self.defence else 'collecting samples to compensate with'}."
        if self.learner.trained:
            refining = ", and still probing to refine it" if self.learner.probing else ""
            return f"The PLC is honest; regulating with the learned gain{refining}."
        if failure := self.learner.last_failure:
            return f"Still learning the plant, because {failure}."
        return (
            f"Learning the plant by probing: {self.learner.store.probed} of {self.settings.learning.samples} samples."
        )

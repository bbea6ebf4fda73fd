"""Carries out the planner's decisions, cycle by cycle: announce, listen, enforce, measure, roll back."""

from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from controller_service.game.model import Strategy
from controller_service.learning.plc_law import Listener, Window
from controller_service.supervisor.guard import Guard
from controller_service.supervisor.jobs import Failure, Job, Outbox
from controller_service.supervisor.planner import OBSERVING, review, withdrawn
from controller_service.supervisor.plans import Case, Decision, Dossier, Ending, Kind, Plan
from controller_service.support.arrays import Array
from controller_service.support.exchange import Mode

_ONE = np.ones(1)
_FORGIVEN_AFTER = 10
"""Windows for which an incentive must hold before earlier rollbacks stop counting against the PLC."""


class Defence:
    """One defence against one compromise. All signals are deviations from the operating point."""

    def __init__(self, case: Case, outbox: Outbox) -> None:
        self.case = case
        self.dossier = Dossier(case.patience)
        self.plan = case.plain(OBSERVING)
        self.offer: Plan | None = None
        """Announced, but not enforced until the PLC answers."""
        self.z: Array = np.zeros(0)
        self._outbox = outbox
        self._rows: deque[tuple[Array, Array, Array, Array, bool]] = deque(maxlen=case.window)
        self._job: Job[Decision] | None = None
        self._listener: Listener | None = None
        self._waited = self._age = self._skip = self._grace = 0
        self._overspent = self._usual_cost = 0.0
        self._next_runaway_check = 0
        self._enforce(self.plan)

    @property
    def announced(self) -> Strategy:
        return (self.offer or self.plan).strategy

    @property
    def mode(self) -> Mode:
        if self.plan.kind is Kind.INCENTIVE or (self.plan.settled and self.plan.kind is Kind.PROBE):
            return Mode.INCENTIVE
        return Mode.COMPENSATING if self.plan.settled or not self.case.knowledge.complete else Mode.PROBING

    @property
    def explanation(self) -> str:
        return "waiting for it to answer a newly announced strategy" if self.offer else self.plan.explanation

    @property
    def thinking(self) -> bool:
        return self._job is not None

    def interrupt(self) -> None:
        """The strategy was not applied for a while, so the window so far says nothing about it."""
        self._rows.clear()
        self._overspent = 0.0

    def resume(self) -> None:
        """After an interruption the PLC's copy of z is off, and the push with it, until it re-reads the strategy."""
        self._grace = self.dossier.patience
        self._skip = self._age + self._grace // 2

    def restore(self, dossier: Dossier, plan: Plan) -> None:
        """Carries on from saved state."""
        self.dossier, self.plan = dossier, plan
        self._enforce(plan, skip=dossier.patience)
        self.resume()

    def listen(self, x: Array, d: Array, free: bool) -> None:
        """Enforces the offer as soon as the PLC is seen to change its law."""
        if self.offer is None or self._listener is None:
            return
        self._waited += 1
        if free and self._listener.changed(np.concatenate([x, self.z, [1.0]]), d):
            # The PLC's copy of z has run since it changed, a few cycles ago.
            since = [row[2] for row in self._rows][len(self._rows) - min(self._listener.suspect_for - 1, 20) :]
            self._enforce(self.offer)
            for earlier in since:
                self.z = self.plan.strategy.F @ self.z + self.plan.strategy.L @ earlier
        elif self._waited >= self.dossier.patience and len(self._rows) >= min(self._waited, self.case.window) // 2:
            # Between two incentives that both work, the answer can be too small to hear.
            if self.plan.kind is Kind.INCENTIVE or self.offer.kind is Kind.PLAIN or self._listener.changed_slightly():
                self._enforce(self.offer)
            elif len(self._rows) == self._rows.maxlen:
                self.offer = None
                self._outbox.report("defence", "The PLC ignored the announced strategy, which was never enforced.")
                self._review(Ending.IGNORED)

    def output(self, x: Array, d: Array | None) -> Array:
        """u for this cycle; d is None where it is not known yet. Rolls back before a wild output is used."""
        guard = self._guard
        outputs = guard.outputs.dot(np.concatenate((x, self.z, guard.no_d if d is None else d, _ONE)))
        if reason := guard.objection(outputs.tolist(), self._overspent, lenient=self._grace > 0):
            return self._roll_back(reason, x)
        u: Array = outputs[: guard.inputs]
        return u

    def record(self, x: Array, d: Array, u: Array, free: bool, cost: float) -> None:
        """Closes a cycle: advances z, and asks for a review when the window is full."""
        self._rows.append((x, self.z, d, u, free))
        self.z = self.plan.strategy.F.dot(self.z) + self.plan.strategy.L.dot(d)
        if self.plan.limits:
            self._overspent = max(0.0, self._overspent + cost - self.plan.limits.cost)
        self._age, self._grace = self._age + 1, max(0, self._grace - 1)
        runaway = cost > 2 * self._usual_cost and self._age >= self._next_runaway_check
        self._usual_cost += (cost - self._usual_cost) / min(self._age, 30)
        if self._job or (self.offer and self.plan.kind is not Kind.PLAIN):
            return
        if self._age >= self._skip + len(self._rows) and len(self._rows) == self._rows.maxlen:
            if not self.offer:
                self._review(Ending.FULL)
        elif runaway and self.plan.limits is None and len(self._rows) > len(x) + 3 and self._far_out(cost):
            self._next_runaway_check = self._age + max(10, self._age // 2)
            self._review(Ending.RUNAWAY)

    def _far_out(self, cost: float) -> bool:
        knowledge = self.case.knowledge
        return cost > 15 * knowledge.honest_cost or not knowledge.complete

    def advance(self) -> None:
        """Takes up the planner's decision, once it is there."""
        if self._job is None or (decision := self._job.poll()) is None:
            return
        self._job = None
        if isinstance(decision, Failure):
            self._outbox.report("defence", f"No decision from this window: {decision.reason}.", alarm=True)
            self._skip = self._age
            return
        self.dossier = decision.dossier
        if decision.listen_to is not None:
            self.offer, self._listener, self._waited = decision.plan, Listener(decision.listen_to), 0
            self._outbox.report("strategy", f"Announced a strategy ({decision.plan.kind}).", **self.announced.as_dict())
        elif not decision.plan.strategy.same_as(self.plan.strategy):
            leaves_offer = decision.plan.kind is Kind.PLAIN
            self._enforce(decision.plan, skip=self.dossier.patience if leaves_offer else 0)
        else:
            if decision.plan.settled and not self.plan.settled:
                self._outbox.report("defence", f"The PLC is compromised: {decision.plan.explanation}.")
            self.plan = replace(decision.plan, strategy=self.plan.strategy)
            self._guard = Guard(self.plan, self.case.settings.leader)
            if self.plan.settled and self._age > _FORGIVEN_AFTER * self.case.window and self.mode is Mode.INCENTIVE:
                self.dossier = replace(self.dossier, rollbacks=0, incentives=1)

    def _review(self, ending: Ending) -> None:
        rows = list(self._rows)
        if ending is Ending.RUNAWAY:
            rows = rows[-max(len(rows[0][0]) + 5, self._age // 3) :]
        else:
            self._skip = self._age
        window = Window(*map(np.array, zip(*rows, strict=True)))
        work = partial(review, self.case, self.dossier, self.plan, window, ending)
        self._job = self._outbox.submit(work, lead_time=1) if ending is Ending.RUNAWAY else self._outbox.submit(work)

    def _enforce(self, plan: Plan, skip: int = 0) -> None:
        if plan is not self.plan:
            message = f"Enforcing a strategy ({plan.kind}): {plan.explanation}."
            self._outbox.report("strategy", message, **plan.strategy.as_dict())
        self.z = np.zeros(plan.strategy.memory)
        if plan.kind is Kind.COMPENSATION:
            # Its memory is the past d, which is known.
            for _, _, d, _, _ in list(self._rows)[-8:]:
                self.z = plan.strategy.F @ self.z + plan.strategy.L @ d
        self.plan, self.offer, self._listener, self._job = plan, None, None, None
        self._guard = Guard(plan, self.case.settings.leader)
        self._age, self._skip, self._next_runaway_check, self._grace = 0, skip, 0, 0
        self.interrupt()

    def _roll_back(self, reason: str, x: Array) -> Array:
        self._outbox.report("rollback", f"Rolled the strategy back: {reason}.", alarm=True)
        self.dossier = withdrawn(self.dossier, self.plan)
        self._enforce(self.case.plain(OBSERVING), skip=self.dossier.patience // 2)
        return -self.plan.strategy.K1 @ x

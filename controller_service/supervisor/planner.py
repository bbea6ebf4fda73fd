"""Reviews a measured window and decides what to try next. Runs in the worker.

The order is: measure undefended, probe, offer incentives until one works, hold it. Whatever fails leads back
to measuring undefended, and in the end to the best strategy measured or to compensation.
"""

import math
from dataclasses import replace

import numpy as np

from controller_service.learning.plc_law import Window, fit_law, follows
from controller_service.supervisor import offers
from controller_service.supervisor.fallback import compensation, loop_radius
from controller_service.supervisor.plans import Case, Decision, Dossier, Ending, Kind, Plan, Trial

OBSERVING = "measuring what it does to the plant without a defence"

_GOOD_ENOUGH = 0.03
"""An incentive that leaves this share of the damage is held."""
_WORTH_HOLDING = 0.1
_WORTH_TRYING = 0.015
_MOST_INCENTIVES = 5
_MOST_ROLLBACKS = 3
_MOST_SETBACKS = 2
_WORST_MISFIT = 0.6


def review(case: Case, dossier: Dossier, plan: Plan, window: Window, ending: Ending) -> Decision:
    """`window` was measured with `plan` in force."""
    if ending is Ending.RUNAWAY:
        if not _keeps_growing(case, window) or loop_radius(case, plan.strategy, case.habit(window)) < 1.01:
            return Decision(dossier, plan)
        return Decision(dossier, compensation(case, window, plan))
    if ending is Ending.IGNORED:
        # The best response to one probe may happen to be much like the law before it, so another is tried.
        unanswered = dossier.probes - dossier.answered_probes
        if dossier.probes and not dossier.incentives and unanswered < 2 + bool(dossier.trials):
            return _next_offer(case, dossier, _measure(case, plan, window), window)
        dossier = replace(dossier, deaf=True)
        if plan.kind is Kind.PLAIN:
            return _give_up(case, dossier, _measure(case, plan, window), window)
        return Decision(dossier, case.plain(OBSERVING))
    if not case.knowledge.complete:
        return Decision(dossier, compensation(case, window, plan))
    trial = _measure(case, plan, window)
    if plan.kind in (Kind.PLAIN, Kind.COMPENSATION):
        dossier = _count_setback(case, dossier, plan, window)
    if plan.kind is Kind.COMPENSATION:
        return _review_compensation(case, dossier, trial, window)
    if plan.kind is Kind.PLAIN:
        return _review_plain(case, dossier, trial, window)
    return _review_offer(case, dossier, trial, window)


def _keeps_growing(case: Case, window: Window) -> bool:
    """A few cycles fit almost any law, so a burst must not be taken for an unstable loop."""
    signals = case.replay(window).measured
    costs = ((signals @ case.settings.leader.matrix) * signals).sum(axis=1)
    first, second, third = (part.mean() for part in np.array_split(costs, 3))
    return bool(2 * np.nan_to_num(case.knowledge.honest_cost, posinf=0.0) < first < second < third < 50 * second)


def _measure(case: Case, plan: Plan, window: Window) -> Trial:
    law, replay = fit_law(window, case.floor), case.replay(window)
    cost = replay.cost(replay.measured)
    damage = cost - replay.cost(replay.run(case.knowledge.strategy, None))
    if not plan.strategy.memory:
        # A slow plant has not yet shown the whole damage within one window.
        predicted = case.outcome(plan.strategy, law.D).cost
        if cost < predicted < math.inf:
            cost, damage = min(predicted, 4 * cost), max(damage, min(predicted, 4 * cost) - case.honest.cost)
    return Trial(plan, law, cost, damage)


def _share(dossier: Dossier, damage: float) -> float:
    assert dossier.baseline is not None
    return damage / max(dossier.baseline.damage, 0.02 * dossier.baseline.cost)


def _compensate(case: Case, dossier: Dossier, plan: Plan, window: Window) -> Decision:
    return Decision(dossier, compensation(case, window, plan, distrusted=dossier.setbacks >= _MOST_SETBACKS))


def _count_setback(case: Case, dossier: Dossier, plan: Plan, window: Window) -> Dossier:
    """A replay rests on a fitted habit, so compensation also has to beat the cost measured without it."""
    replay = case.replay(window)
    cost = replay.cost(replay.measured)
    if plan.strategy.same_as(case.knowledge.strategy):
        return replace(dossier, undefended=cost)
    worse = dossier.undefended is not None and cost > dossier.undefended
    return replace(dossier, setbacks=dossier.setbacks + 1 if worse else max(0, dossier.setbacks - 1))


def _review_plain(case: Case, dossier: Dossier, trial: Trial, window: Window) -> Decision:
    if not case.is_steady(window):
        if not dossier.doubts:
            return Decision(replace(dossier, doubts=1), trial.plan)
        return _compensate(case, replace(dossier, baseline=None, doubts=0), trial.plan, window)
    if dossier.baseline is None or not follows(dossier.baseline.law, window):
        dossier = Dossier(case.patience, baseline=trial, undefended=dossier.undefended)
    elif trial.plan.settled:
        return Decision(replace(dossier, doubts=0), trial.plan)
    elif dossier.changed_under_compensation:
        # It does listen after all, perhaps slowly, and has made use of the compensation.
        patience = dossier.patience * (3 if dossier.deaf else 1)
        dossier = replace(dossier, patience=patience, changed_under_compensation=False, exploits_compensation=True)
        dossier = replace(dossier, deaf=False, probes=0, trials=()) if dossier.deaf else dossier
    return _next_offer(case, replace(dossier, doubts=0), trial, window)


def _review_compensation(case: Case, dossier: Dossier, trial: Trial, window: Window) -> Decision:
    """A PLC that has settled on a new law may be a new attacker, or one who is answering the compensation."""
    static = replace(window, z=window.z[:, :0])
    unstable_without = loop_radius(case, case.knowledge.strategy, case.habit(window)) >= 1
    changed = dossier.baseline is None or not follows(dossier.baseline.law, static)
    if changed and not unstable_without and case.is_steady(static):
        if dossier.doubts:
            return Decision(replace(dossier, doubts=0, changed_under_compensation=True), case.plain(OBSERVING))
        return _compensate(case, replace(dossier, doubts=1), trial.plan, window)
    return _compensate(case, replace(dossier, doubts=0), trial.plan, window)


def _has_worsened(case: Case, dossier: Dossier, earlier: Trial, trial: Trial) -> bool:
    """Beyond what differs from one window to the next by chance."""
    assert dossier.baseline is not None
    chance = min(max(0.02 * dossier.baseline.damage, 0.3 * case.honest.cost), 0.15 * dossier.baseline.damage)
    return trial.damage > min(2 * max(0.0, earlier.damage) + chance, dossier.baseline.damage)


def _review_offer(case: Case, dossier: Dossier, trial: Trial, window: Window) -> Decision:
    plan, share = trial.plan, _share(dossier, trial.damage)
    others = tuple(other for other in dossier.trials if not other.plan.strategy.same_as(plan.strategy))
    earlier = next((other for other in dossier.trials if other.plan.strategy.same_as(plan.strategy)), None)
    if plan.settled and earlier:
        if _has_worsened(case, dossier, earlier, trial) or (earlier.plan.settled and not follows(earlier.law, window)):
            return _withdraw(case, dossier, trial) if dossier.doubts else Decision(replace(dossier, doubts=1), plan)
        # The first held window, free of the start's transient, is the one that later ones must match.
        reference = earlier if earlier.plan.settled else replace(trial, damage=max(trial.damage, earlier.damage))
        dossier = replace(dossier, trials=(*others, reference), doubts=0)
        return Decision(dossier, _held(case, dossier, trial, window))
    if not plan.strategy.memory and not case.is_steady(window):
        return _withdraw(case, dossier, trial)
    dossier = replace(dossier, trials=(*others, trial), doubts=0)
    if plan.kind is Kind.INCENTIVE and share <= _GOOD_ENOUGH:
        return Decision(dossier, _held(case, dossier, trial, window))
    return _next_offer(case, dossier, trial, window)


def withdrawn(dossier: Dossier, plan: Plan) -> Dossier:
    """The dossier after the plan has had to be taken back."""
    if plan.kind is Kind.COMPENSATION:
        return replace(dossier, setbacks=_MOST_SETBACKS, doubts=0)
    if plan.kind is Kind.PROBE and not plan.settled:
        # It is tried again, weaker.
        dossier = replace(dossier, probes=dossier.probes - 1)
    return replace(
        dossier, withdrawn=(*dossier.withdrawn[-8:], plan.strategy), rollbacks=dossier.rollbacks + 1, doubts=0
    )


def _withdraw(case: Case, dossier: Dossier, trial: Trial) -> Decision:
    return Decision(withdrawn(dossier, trial.plan), case.plain(f"its behaviour changed; {OBSERVING}"), trial.law)


def _held(case: Case, dossier: Dossier, trial: Trial, window: Window | None) -> Plan:
    """The trial's plan, to be held. Once its start is over, the limit on its output follows what was measured."""
    assert dossier.baseline is not None
    plan, share = trial.plan, float(np.clip(_share(dossier, trial.damage), 0, 1))
    if window is not None and plan.limits and plan.kind is Kind.INCENTIVE:
        push = (window.d @ plan.strategy.M.T + window.z @ plan.strategy.C.T)[len(window) // 3 :]
        usual = float(((push @ case.settings.leader.Ru) * push).sum(axis=1).mean())
        limit = max(dossier.baseline.cost / 2, 40 * usual)
        plan = replace(plan, limits=replace(plan.limits, push=limit))
    removed = "over 99%" if share < 0.01 else f"about {1 - share:.0%}"
    explanation = f"it answers to the incentive in force, which removes {removed} of the damage"
    return replace(plan, explanation=explanation, settled=True, damage=share)


def _best_trial(dossier: Dossier) -> Trial | None:
    usable = [t for t in dossier.trials if not any(map(t.plan.strategy.same_as, dossier.withdrawn))]
    return min(usable, key=lambda trial: trial.damage, default=None)


def _next_offer(case: Case, dossier: Dossier, last: Trial, window: Window) -> Decision:
    assert dossier.baseline is not None
    harmless = dossier.baseline.damage < 0.02 * case.honest.cost
    futile = harmless or dossier.deaf or not case.settings.defence.incentives
    if futile or dossier.rollbacks >= _MOST_ROLLBACKS or dossier.incentives >= _MOST_INCENTIVES:
        return _give_up(case, dossier, last, window)
    given = case.settings.attacker_cost(case.knowledge.point)
    if given and dossier.incentives and not dossier.distrusts_given_cost:
        if (best := _best_trial(dossier)) and _share(dossier, best.damage) < _WORTH_HOLDING:
            return _give_up(case, dossier, last, window)
        # With errors in the learned plant, a cost fitted to the PLC's answers can predict better than the true one.
        dossier = replace(dossier, distrusts_given_cost=True, incentives=0, rollbacks=0)
    attacker, needed = None if dossier.distrusts_given_cost else given, offers.probes_needed(case)
    while (
        attacker is None and dossier.answered_probes < needed and dossier.probes < needed + 2 and not dossier.incentives
    ):
        plan, dossier = offers.probe(case, dossier), replace(dossier, probes=dossier.probes + 1)
        if plan:
            return Decision(dossier, plan, last.law)
    try:
        if attacker is None:
            if not dossier.trials or (inference := offers.infer(case, dossier)).misfit > _WORST_MISFIT:
                return _give_up(case, dossier, last, window)
            attacker = inference.cost
        dossier = replace(dossier, attacker=attacker)
        offer = offers.incentive(case, dossier, attacker, window)
    except np.linalg.LinAlgError:
        offer = None
    best = _best_trial(dossier)
    so_far = min(1.0, _share(dossier, best.damage)) if best else 1.0
    if offer is None or _share(dossier, offer[1]) > so_far - _WORTH_TRYING:
        return _give_up(case, dossier, last, window)
    return Decision(replace(dossier, incentives=dossier.incentives + 1), offer[0], last.law)


def _give_up(case: Case, dossier: Dossier, last: Trial, window: Window) -> Decision:
    """Ends the search with the best strategy measured, or else with compensation."""
    best = _best_trial(dossier)
    share = _share(dossier, best.damage) if best else 1.0
    # A poor result may mean that the attacker has changed meanwhile, so it is held only after a fresh baseline.
    limit = 0.85 if last.plan.kind is Kind.PLAIN else _WORTH_HOLDING
    if best and share < limit and not dossier.deaf and dossier.rollbacks < _MOST_ROLLBACKS:
        if best is last:
            return Decision(dossier, _held(case, dossier, best, window))
        return Decision(dossier, _held(case, dossier, best, None), last.law)
    if last.plan.kind is not Kind.PLAIN:
        return Decision(replace(dossier, incentives=_MOST_INCENTIVES), case.plain(OBSERVING), last.law)
    if dossier.exploits_compensation and case.settings.defence.incentives:
        explanation = "no incentive helped and it exploits compensation, so all the damage remains"
        return Decision(dossier, case.plain(explanation, settled=True))
    return _compensate(case, dossier, last.plan, window)

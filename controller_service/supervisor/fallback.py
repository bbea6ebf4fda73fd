"""Chooses the compensation for a PLC that no incentive moves."""

import math
from dataclasses import replace

import numpy as np

from controller_service.game.model import Strategy
from controller_service.learning.compensation import Habit, blend, compensate, fit_habit
from controller_service.learning.plc_law import Window
from controller_service.supervisor.plans import Case, Kind, Plan
from controller_service.support.arrays import Array

_WORTH_CHANGING = 0.03


def loop_radius(case: Case, strategy: Strategy, habit: Habit) -> float:
    """The spectral radius of the plant under the strategy, against the habit's feedback."""
    n, m2 = case.dynamics.n, case.dynamics.m2
    settled = np.linalg.lstsq(np.eye(m2) - habit.lags @ np.tile(np.eye(m2), (habit.lags.shape[1] // m2, 1)), habit.D)[0]
    feedback = settled if np.abs(settled).sum() < 3 * np.abs(habit.D).sum() else habit.D
    law = np.zeros((m2, n + strategy.memory + 1))
    law[:, :n] = feedback
    return case.outcome(strategy, law).spectral_radius


def _stays_inside(case: Case, signals: Array, undefended: Array) -> bool:
    """Compensation trades one state against another, but may push none near the envelope."""
    n, (low, high) = case.dynamics.n, case.bounds
    ours, theirs = (run[len(run) // 4 :, :n] for run in (signals, undefended))
    margin = np.nan_to_num(0.2 * np.sqrt(case.honest.covariance.diagonal()[:n]), posinf=0.0)
    lowest, highest = (
        np.minimum(0.75 * low[:n], theirs.min(axis=0) - margin),
        np.maximum(0.75 * high[:n], theirs.max(axis=0) + margin),
    )
    return bool(((lowest <= ours) & (ours <= highest)).all())


def compensation(case: Case, window: Window, in_force: Plan) -> Plan:
    """Whichever does best in a replay of the window: no defence, what is in force, or a new compensation."""
    knowledge, base = case.knowledge, case.knowledge.strategy
    habit, replay = fit_habit(window, case.floor), case.replay(window)
    undefended = replay.run(base, habit)

    def cost(strategy: Strategy) -> float:
        run = undefended if strategy is base else replay.run(strategy, habit)
        safe = loop_radius(case, strategy, habit) < 1 and _stays_inside(case, run, undefended)
        return replay.cost(run) if safe else math.inf

    contenders = [in_force.strategy] if in_force.kind is Kind.COMPENSATION else []
    try:
        drift = knowledge.predictor.constant * (not knowledge.complete)
        best_response = compensate(case.dynamics, drift, case.settings.leader, base, habit, case.delay)
        contenders += [blend(base, best_response, share) for share in (0.25, 0.5, 0.75, 1.0)]
    except np.linalg.LinAlgError:
        pass
    chosen, lowest = base, cost(base)
    costs = [cost(strategy) for strategy in contenders]
    for index in ([0] if in_force.kind is Kind.COMPENSATION else []) + sorted(range(len(costs)), key=costs.__getitem__)[
        :1
    ]:
        if costs[index] < (1 - _WORTH_CHANGING) * lowest:
            chosen, lowest = contenders[index], costs[index]

    plan = Plan(Kind.COMPENSATION, chosen, "", settled=True)
    if math.isinf(lowest):
        return replace(plan, explanation="the leader's inputs cannot stabilise the plant against it", damage=1.0)
    if not knowledge.complete:
        return replace(plan, explanation="compensating; with no honest period, the damage cannot be measured")
    honest = replay.cost(replay.run(base, None))
    damage = replay.cost(undefended) - honest
    if damage < 0.02 * honest:
        return replace(plan, explanation="it does no measurable damage so far")
    share = float(np.clip((lowest - honest) / damage, 0, 1)) if math.isfinite(damage) else 0.0
    if chosen is base:
        return replace(plan, explanation="the leader's inputs cannot offset it, so all the damage remains", damage=1.0)
    return replace(plan, explanation=f"compensating, and about {share:.0%} of the damage remains", damage=share)

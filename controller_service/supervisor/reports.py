"""The supervisor's state as plain JSON values."""

import math
from typing import Any

from controller_service.supervisor.core import Supervisor


def announcement(supervisor: Supervisor) -> dict[str, Any]:
    """The announced strategy with its operating point, and z as it stands at `z_cycle`."""
    defence, strategy = supervisor.defence, supervisor.announced
    enforced = defence is None or defence.offer is None
    late = defence is not None and defence.case.reconstructed
    return {
        "version": 1,
        "announcement": supervisor.announcement,
        "kind": str((defence.offer or defence.plan).kind) if defence else "plain",
        "enforced": enforced,
        **strategy.as_dict(),
        **operating_point(supervisor),
        "z": defence.z.tolist() if defence and enforced else [0.0] * strategy.memory,
        "z_cycle": supervisor.outbox.cycle + (not late),
        "prediction": (defence.offer or defence.plan).prediction if defence else None,
    }


def operating_point(supervisor: Supervisor) -> dict[str, list[float]]:
    (n, m1, _), point = supervisor.settings.sizes, supervisor.point.tolist()
    return {"x_ref": point[:n], "u_ref": point[n : n + m1], "v_ref": point[n + m1 :]}


def status(supervisor: Supervisor) -> dict[str, Any]:
    """Measurements are None while the data is bad: a stale value must not look live."""
    (n, m1, _), last, defence = supervisor.settings.sizes, supervisor.last, supervisor.defence
    knowledge = supervisor.learner.knowledge
    report = knowledge.report if knowledge else None
    attacker = defence.dossier.attacker if defence else None
    honest_cost = knowledge.honest_cost if knowledge else math.inf
    return {
        "mode": str(supervisor.mode),
        "explanation": supervisor.explanation,
        "cycle": supervisor.outbox.cycle,
        "compromised": supervisor.compromised,
        "false_reporting": supervisor.watch.lying,
        "checking_motion": supervisor.watch.motion is not None,
        "trip": supervisor.overrides.trip,
        "operator_mode": supervisor.overrides.operator,
        "x": last.signals[:n].tolist() if last else [None] * n,
        "u": supervisor.actuator.u.tolist(),
        "v": last.signals[n + m1 :].tolist() if last else [None] * supervisor.settings.sizes[2],
        "v_target": last.target_v.tolist() if last else None,
        "v_reconstructed": last.true_v.tolist() if last and last.true_v is not None else None,
        **operating_point(supervisor),
        "cost": last.cost if last else None,
        "honest_cost": honest_cost if math.isfinite(honest_cost) else None,
        "settled": bool(defence and defence.plan.settled and not defence.offer),
        "damage_remaining": defence.plan.damage if defence else None,
        "attacker_target": (attacker.target + supervisor.point[:n]).tolist() if attacker else None,
        "learning": {
            "samples": supervisor.learner.store.total,
            "probing": supervisor.learner.probing,
            "excitation": report.excitation if report else None,
            "iterations": report.iterations if report else None,
            "expected_excess_cost": knowledge.excess if knowledge and report else None,
            "last_rejection": supervisor.learner.last_failure,
        },
    }

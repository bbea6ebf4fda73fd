"""The supervisor's learned state as a tree of plain values and arrays, and back.

The keys are a stored format. They follow the dataclasses' fields, so renaming a field needs a migration here;
a saved file among the tests holds that.
"""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from controller_service.game.model import Cost, Dynamics, Strategy
from controller_service.learning.plc_law import Law
from controller_service.learning.predictor import Predictor
from controller_service.learning.qlearning import LearningReport
from controller_service.supervisor.core import Supervisor
from controller_service.supervisor.defence import Defence
from controller_service.supervisor.knowledge import Base, Knowledge, Motion
from controller_service.supervisor.plans import Case, Dossier, Kind, Limits, Plan, Trial
from controller_service.supervisor.settings import Settings
from controller_service.supervisor.wiring import Wiring
from controller_service.support.files import validate

Tree = dict[str, Any]


def _tree(value: Any) -> Any:
    if isinstance(value, Dynamics):
        return {"A": value.A, "B1": value.B1, "B2": value.B2}
    if isinstance(value, Cost):
        return {"Q": value.Q, "Ru": value.Ru, "Rv": value.Rv, "target": value.target}
    if is_dataclass(value):
        return {field.name: _tree(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, tuple):
        return [_tree(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def snapshot(supervisor: Supervisor) -> Tree:
    """Shares no array that the supervisor changes later, so another thread may write it out."""
    learner, watch, defence = supervisor.learner, supervisor.watch, supervisor.defence
    return {
        "settings": supervisor.settings.model_dump(exclude_none=True),
        "base": _tree(learner.base),
        "knowledge": _tree(learner.knowledge),
        "samples": learner.store.saved(),
        "probing": learner.probing,
        "settled_from": learner.settled_from,
        "trusted_up_to": learner.trusted_up_to,
        "calibration": watch.deviation.calibration,
        "compromised": watch.compromised,
        "lying": watch.lying,
        "announcement": supervisor.announcement,
        "defence": defence and {"dossier": _tree(defence.dossier), "plan": _tree(defence.plan)},
    }


def _knowledge(tree: Tree) -> Knowledge:
    parts: Tree = {
        "predictor": Predictor(**tree["predictor"] | {"dynamics": Dynamics(**tree["predictor"]["dynamics"])}),
        "strategy": Strategy(**tree["strategy"]),
        "report": tree["report"] and LearningReport(**tree["report"]),
        "motion": tree["motion"] and Motion(**tree["motion"]),
    }
    return Knowledge(**tree | parts)


def _plan(tree: Tree) -> Plan:
    limits = tree["limits"] and Limits(**tree["limits"])
    parts: Tree = {"kind": Kind(tree["kind"]), "strategy": Strategy(**tree["strategy"]), "limits": limits}
    return Plan(**tree | parts)


def _trial(tree: Tree) -> Trial:
    return Trial(_plan(tree["plan"]), Law(**tree["law"]), tree["cost"], tree["damage"])


def _dossier(tree: Tree) -> Dossier:
    parts: Tree = {
        "baseline": tree["baseline"] and _trial(tree["baseline"]),
        "trials": tuple(map(_trial, tree["trials"])),
        "withdrawn": tuple(Strategy(**strategy) for strategy in tree["withdrawn"]),
        "attacker": tree["attacker"] and Cost(**tree["attacker"]),
    }
    return Dossier(**tree | parts)


def restore(tree: Tree, settings: Settings, wiring: Wiring) -> Supervisor:
    """Carries on under the saved settings, and then moves to the given ones as after any other change."""
    saved = validate(Settings, tree["settings"], "the saved settings")
    supervisor = Supervisor(saved, wiring)
    learner, watch = supervisor.learner, supervisor.watch
    knowledge = tree["knowledge"] and _knowledge(tree["knowledge"])
    learner.base = Base(tree["base"]["point"], Strategy(**tree["base"]["strategy"]))
    learner.resume(knowledge, tree["samples"], tree["probing"], tree["settled_from"], tree["trusted_up_to"])
    watch.deviation.calibration = tree["calibration"]
    watch.compromised, watch.lying = tree["compromised"], tree["lying"]
    supervisor.follow_learner()
    supervisor.announcement = tree["announcement"] + 1
    if tree["defence"]:
        supervisor.defence = Defence(Case(knowledge, saved, watch.lying), supervisor.outbox)
        supervisor.defence.restore(_dossier(tree["defence"]["dossier"]), _plan(tree["defence"]["plan"]))
    supervisor.outbox.events.clear()
    supervisor.reconfigure(settings, None)
    supervisor.serve_requests()
    return supervisor

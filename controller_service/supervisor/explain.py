"""What the controller believes and does, in a sentence."""

from controller_service.supervisor.defence import Defence
from controller_service.supervisor.learner import Learner
from controller_service.supervisor.modes import Overrides
from controller_service.supervisor.settings import Safety
from controller_service.support.exchange import Mode

_DOING = {"fallback": "u is at its fallback value", "hold": "u is held", "regulate": "u only regulates"}


def overridden(overrides: Overrides, safety: Safety, acts: bool) -> str:
    if not acts:
        cause = (
            f"The data cannot be used ({overrides.fault})" if overrides.fault else f"Tripped because {overrides.trip}"
        )
        return f"{cause}; watching only."
    if overrides.fault:
        return f"The data cannot be used ({overrides.fault}), so {_DOING[safety.on_bad_data]}."
    if overrides.trip:
        return f"Tripped because {overrides.trip}; {_DOING[safety.on_trip]} until the trip is acknowledged."
    if overrides.operator is Mode.MANUAL:
        return "The operator sets u."
    return f"The operator asked for safe mode, so {_DOING[safety.on_bad_data]}."


def compromised(learner: Learner, lying: bool, defence: Defence | None, acts: bool) -> str:
    belief = "The PLC is compromised" + (" and its registers lie" if lying else "")
    belief = belief if learner.trained else "The PLC was compromised before learning had finished"
    if not acts:
        return f"{belief}; watching only."
    if not learner.settings.defence.enabled:
        return f"{belief}, and the defence is switched off."
    return f"{belief}: {defence.explanation if defence else 'collecting samples to compensate with'}."


def honest(learner: Learner, acts: bool) -> str:
    if not acts and learner.trained:
        return "The PLC follows its learned law; watching only."
    if learner.trained:
        refining = ", and still probing to refine it" if learner.probing else ""
        return f"The PLC is honest; regulating with the learned gain{refining}."
    if failure := learner.last_failure:
        return f"Still learning the plant, because {failure}."
    subject = "the plant by probing" if learner.probing else "from recorded samples" if acts else "the PLC's law"
    return f"Learning {subject}: {learner.samples} of {learner.settings.learning.samples} samples."

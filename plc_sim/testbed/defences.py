"""The defences that experiments compare."""

from dataclasses import replace

from controller_service.game import Game
from controller_service.game.incentive import Compliance
from controller_service.supervisor.core import Supervisor
from controller_service.supervisor.defence import Defence
from controller_service.supervisor.jobs import Outbox
from controller_service.supervisor.plans import Case, Kind, Plan
from controller_service.support.arrays import Array
from plc_sim.scenarios import Scenario
from plc_sim.testbed.rig import Rig
from plc_sim.testbed.setups import with_attacker_cost_given, with_controller

DEFENCES = {
    "none": "No defence: u = −K1 x",
    "static": "The paper's static M, least squares where there is no exact one, with the attacker's cost given",
    "compensation": "Compensation only",
    "given": "Ours, with the attacker's cost given",
    "unknown": "Ours, knowing nothing of the attacker",
}


class _PaperDefence(Defence):
    """As the paper has it: enforced at once on the reported v, and never taken back. Too rash for the daemon."""

    def __init__(self, case: Case, outbox: Outbox) -> None:
        super().__init__(case, outbox)
        knowledge, settings = case.knowledge, case.settings
        attacker = settings.attacker_cost(knowledge.point)
        assert attacker is not None
        if knowledge.complete:
            game = Game(
                case.dynamics,
                leader=settings.leader,
                attacker=attacker,
                gamma=settings.cost.gamma,
                noise=case.noise.process,
            )
            strategy = Compliance(game, knowledge.team).static()
            self._enforce(Plan(Kind.INCENTIVE, strategy, "applying the paper's static M", settled=True))
        else:
            self.plan = replace(self.plan, settled=True)

    def record(self, x: Array, d: Array, u: Array, free: bool, cost: float) -> None:
        """There is no memory to advance, and no review."""


class _PaperSupervisor(Supervisor):
    defence_type = _PaperDefence


def rig_with(defence: str, scenario: Scenario, seed: int) -> Rig:
    """`unknown` leaves the controller as the scenario configures it."""
    if defence == "static":
        return Rig(
            with_controller(with_attacker_cost_given(scenario), detection={"check_motion": False}),
            seed,
            _PaperSupervisor,
        )
    if defence == "given":
        return Rig(with_attacker_cost_given(scenario), seed)
    changes = {"none": {"enabled": False}, "compensation": {"incentives": False}, "unknown": {}}[defence]
    return Rig(with_controller(scenario, defence=changes), seed)

"""The plant, the PLC and the supervisor in one process, in the order and the precision of the wire."""

from dataclasses import dataclass

import numpy as np

from controller_service.supervisor.core import Supervisor
from controller_service.supervisor.jobs import run_job
from controller_service.supervisor.reports import announcement
from controller_service.support.arrays import Array
from controller_service.support.exchange import Command, Event, Observation
from plc_sim.attacks.attacker import Attacker
from plc_sim.plants.process import Process
from plc_sim.plc.runtime import Plc
from plc_sim.scenarios import Scenario
from plc_sim.testbed.setups import control_settings


@dataclass(frozen=True, eq=False)
class Trace:
    """A run, with a row per cycle."""

    signals: Array
    """The true [x, u, v], as applied."""
    modes: list[str]
    events: list[Event]


class Rig:
    """Set `attacker` between runs to compromise the PLC."""

    def __init__(self, scenario: Scenario, seed: int, supervisor: type[Supervisor] = Supervisor) -> None:
        self.scenario = scenario
        self.process = Process(scenario, seed)
        self.plc = Plc(scenario)
        self.supervisor = supervisor(control_settings(scenario))
        self.attacker: Attacker | None = None
        self._command: Command | None = None
        self._rows: list[Array] = []
        self._modes: list[str] = []

    @property
    def trace(self) -> Trace:
        return Trace(np.array(self._rows), self._modes, self.supervisor.outbox.events)

    def run(self, cycles: int) -> None:
        for _ in range(cycles):
            self.step()

    def step(self) -> None:
        process, plc, supervisor, before = self.process, self.plc, self.supervisor, self._command
        cycle, x = process.cycle, process.x
        if self.attacker and self.attacker.due(cycle, before.announcement if before else 0):
            plc.install(plc.compile(self.attacker.write_program(cycle, announcement(supervisor))))
        plc.scan(cycle, process.plc_x, process.u, before.probe if before else None)
        observation = Observation(cycle, process.leader_x, plc.reported, process.u, has_gain=before is not None)
        self._command = command = supervisor.step(observation)
        while supervisor.outbox.jobs:
            job = supervisor.outbox.jobs.pop()
            job.result = run_job(job.work)
        if before is None or command.guidance is not before.guidance:
            plc.guide(command.guidance)
        process.step(command.u, plc.v)
        self._rows.append(np.concatenate([x, process.u, process.v]))
        self._modes.append(supervisor.mode)

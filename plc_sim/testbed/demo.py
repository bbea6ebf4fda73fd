"""The story over real sockets: learn, run honestly, compromise the PLC, defend. Every figure is measured."""

import secrets
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn

from controller_service.game.response import damage_removed
from plc_sim.scenarios import Scenario
from plc_sim.testbed.experiment import stage_costs
from plc_sim.testbed.plots import plot_run
from plc_sim.testbed.processes import Testbed, TestbedError
from plc_sim.testbed.setups import control_settings, with_controller

_SETTLING = 100
"""Cycles left out at the start of each phase."""
_MEASURED = 700
_WINDOW = 300
"""Longer than the default, so that the undefended phase is measured well."""
_GIVE_UP_AFTER = 8000
_STALL_SECONDS = 150.0


@dataclass
class _Story:
    """Follows the running controller, and tells what it does."""

    testbed: Testbed
    progress: Progress

    def __post_init__(self) -> None:
        self.events: list[dict[str, Any]] = []
        self._task = self.progress.add_task("starting the plant, the PLC and the controller")

    def say(self, cycle: int, message: str) -> None:
        self.progress.console.print(f"cycle {cycle:5}  {message}", markup=False, highlight=False, soft_wrap=True)

    def until(self, goal: str, reached: Callable[[dict[str, Any]], bool]) -> dict[str, Any]:
        status: dict[str, Any] = self.testbed.ask("/status")
        last_chance, moved_at = status["cycle"] + _GIVE_UP_AFTER, time.monotonic()
        while True:
            cycle = status["cycle"]
            status = dict(self.testbed.ask("/status"))
            for event in self.testbed.ask(f"/events?after={len(self.events)}")["events"]:
                self.events.append(event)
                if event["kind"] not in ("link", "mode", "start"):
                    self.say(event["cycle"], event["message"])
            self.progress.update(self._task, description=f"cycle {status['cycle']}, {status['mode']}: {goal}")
            if reached(status):
                return status
            self.testbed.check_alive()
            moved_at = moved_at if status["cycle"] == cycle else time.monotonic()
            if status["trip"] or status["cycle"] > last_chance or time.monotonic() - moved_at > _STALL_SECONDS:
                raise TestbedError(f"the demo did not get past {goal}. {status['explanation']}")
            time.sleep(0.15)

    def last(self, *kinds: str) -> int:
        """The cycle of the latest event of these kinds."""
        return max(int(event["cycle"]) for event in self.events if event["kind"] in kinds)


def _play(story: _Story) -> tuple[dict[str, range], dict[str, Any]]:
    """The cycles of each phase, and the final status."""
    story.testbed.start_all()
    story.say(0, "The plant, the PLC and the controller are running. The controller probes the plant to learn it.")
    story.until("learning the plant", lambda status: status["mode"] == "nominal" and not status["learning"]["probing"])
    honest_from = story.last("learned") + _SETTLING
    attack_at = honest_from + _MEASURED
    story.testbed.plc.post("/attacks/rational", json={"at_cycle": attack_at}).raise_for_status()
    story.say(honest_from, f"Measuring the honest PLC. The rational attacker will break in at cycle {attack_at}.")
    story.until("measuring the honest PLC", lambda status: status["cycle"] > attack_at)

    def held_long_enough(status: dict[str, Any]) -> bool:
        return bool(status["settled"] and status["cycle"] > story.last("strategy", "defence") + _MEASURED)

    status = story.until("defending", held_long_enough)
    reactions = (e["cycle"] for e in story.events if e["kind"] in ("strategy", "defence") and e["cycle"] > attack_at)
    undefended_until, defended_from = min(reactions), story.last("strategy", "defence")
    return {
        "honest": range(honest_from, attack_at),
        "undefended": range(min(attack_at + _SETTLING, (attack_at + undefended_until) // 2), undefended_until),
        "defended": range(defended_from, defended_from + _MEASURED),
    }, status


def run_demo(scenario: Scenario, folder: Path, console: Console) -> dict[str, Any]:
    """Leaves the plot, the trace and the logs in the folder."""
    scenario = scenario.model_copy(update={"clock": scenario.clock.model_copy(update={"kind": "lockstep"})})
    scenario = with_controller(scenario, defence={"window": max(_WINDOW, control_settings(scenario).window)})
    tokens = {name: secrets.token_urlsafe() for name in ("CONTROLLER_TOKEN", "PLC_SIM_TOKEN")}
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False)
    with (
        # With no saved state to resume from, every demo learns from nothing.
        tempfile.TemporaryDirectory() as history,
        Testbed(
            with_controller(scenario, history={"directory": history}), folder, trace=True, tokens=tokens
        ) as testbed,
        Progress(*columns, console=console, transient=True, refresh_per_second=4) as progress,
    ):
        phases, status = _play(_Story(testbed, progress))
    signals = np.loadtxt(folder / "trace.csv", delimiter=",", skiprows=1)[: phases["defended"].stop, 1:]
    stage = stage_costs(scenario, signals)
    costs = {name: float(stage[cycles].mean()) for name, cycles in phases.items()}
    plot_run(folder / "demo.png", scenario, signals, stage, phases)
    return {
        "version": 1,
        "scenario": scenario.name,
        "seed": scenario.seed,
        "mode": status["mode"],
        "cost": costs,
        "phases": {name: [cycles.start, cycles.stop] for name, cycles in phases.items()},
        "damage_removed": damage_removed(*costs.values()),
        "plot": str(folder / "demo.png"),
    }

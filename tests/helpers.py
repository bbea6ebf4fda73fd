"""What several test modules need."""

import subprocess
import sys
from pathlib import Path

import control
import numpy as np
import pytest

from plc_sim.attacks.attacker import Attacker
from plc_sim.attacks.solver import linearise
from plc_sim.scenarios import Scenario, load_scenario
from plc_sim.testbed.rig import Rig
from plc_sim.testbed.setups import control_settings, with_controller

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the published games are not beside the checkout")
BIN = Path(sys.executable).parent

LEARNED_BY = 1100
"""A cycle by which each bundled plant is learned and its detector calibrated."""


def command(program: str, *arguments: object, **options) -> subprocess.CompletedProcess[str]:
    words = [str(BIN / program), *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=300, check=False, **options)


def assert_refused(result: subprocess.CompletedProcess[str], *causes: str) -> None:
    assert result.returncode == 2, result.stderr
    assert "Traceback" not in result.stderr
    for cause in causes:
        assert cause in result.stderr


def learned_rig(scenario: str | Scenario = "quadruple_tank", seed: int = 0, **controller) -> Rig:
    rig = Rig(with_controller(load_scenario(scenario) if isinstance(scenario, str) else scenario, **controller), seed)
    rig.run(LEARNED_BY)
    return rig


def attack(rig: Rig, name: str, false_report: bool = False, **parameters: float) -> None:
    rig.attacker = Attacker(rig.scenario, name, parameters, false_report)


def run_until(rig: Rig, reached, cycles: int) -> int:
    """How many cycles it took."""
    for taken in range(1, cycles + 1):
        rig.step()
        if reached():
            return taken
    pytest.fail(f"not reached in {cycles} cycles: {rig.supervisor.explanation}")


def kinds(rig: Rig) -> list[str]:
    return [event.kind for event in rig.trace.events]


def cost_over_optimum(rig):
    """By python-control, on the true plant."""
    scenario, base = rig.scenario, rig.supervisor.base
    n, settings = scenario.sizes[0], control_settings(scenario)
    A, B = np.split(linearise(scenario), [n], axis=1)
    Q, R = settings.leader.Q, settings.leader.matrix[n:, n:]

    def cost(K):
        assert np.abs(np.linalg.eigvals(A - B @ K)).max() < 1
        return np.trace((Q + K.T @ R @ K) @ control.dlyap(A - B @ K, np.diag(scenario.noise[0] ** 2)))

    root = np.sqrt(settings.cost.gamma)
    return cost(np.vstack([base.K1, base.K2])) / cost(control.dlqr(root * A, root * B, Q, R)[0])

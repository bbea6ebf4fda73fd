"""Bad data and the envelope."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller_service.supervisor.core import Supervisor
from controller_service.supervisor.modes import RECOVERY_CYCLES
from controller_service.support.exchange import Observation
from plc_sim.scenarios import load_scenario
from plc_sim.testbed.setups import control_settings, with_controller
from tests.helpers import attack, kinds, learned_rig, run_until

TANK = load_scenario("quadruple_tank")
X, V = np.array(TANK.x.setpoint), np.array(TANK.v.nominal)


def started(**controller):
    supervisor = Supervisor(control_settings(with_controller(TANK, **controller)))
    command = None
    for cycle in range(5):
        command = supervisor.step(Observation(cycle, X, V + (0 if command is None else command.probe)))
    assert supervisor.mode == "learning"
    return supervisor


BAD = {
    "link down": Observation(5, fault="link down"),
    "v is missing": Observation(5, X),
    "h2 = nan is not finite": Observation(5, X * [1, np.nan, 1, 1], V),
    "pump2 = inf is not finite": Observation(5, X, V * np.inf),
    "h1 = 1226.3 is outside its range": Observation(5, X * 100, V),
    "frozen at 4": Observation(4, X, V),
}


@pytest.mark.parametrize("cause", BAD)
@pytest.mark.parametrize("policy", ["fallback", "hold"])
def test_bad_data_leads_to_safe_and_good_data_back(cause, policy):
    supervisor = started(u={"fallback": [1.5]}, safety={"on_bad_data": policy})
    before = supervisor.actuator.u.copy()
    command = supervisor.step(BAD[cause])
    assert supervisor.mode == "safe"
    assert cause in supervisor.explanation
    assert command.u == (before if policy == "hold" else [1.5])
    assert command.probe is None
    modes = []
    for cycle in range(6, 6 + RECOVERY_CYCLES):
        supervisor.step(Observation(cycle, X, V))
        modes.append(supervisor.mode)
    assert modes == ["safe"] * (RECOVERY_CYCLES - 1) + ["learning"]


readings = st.floats() | st.floats(0, 20) | st.floats(5, 8)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 2), st.lists(readings, min_size=5, max_size=5)), max_size=30))
def test_u_is_finite_and_within_limits_whatever_is_read(cycles):
    supervisor, cycle = started(learning={"K1": [[50.0, -50.0, 5.0, 5.0]]}), 4
    for advance, values in cycles:
        cycle += advance
        u = supervisor.step(Observation(cycle, np.array(values[:4]), np.array(values[4:]))).u
        assert 0 <= u[0] <= 8


def test_a_gap_in_the_cycles_is_not_learned_as_a_transition():
    supervisor = started()
    stored = supervisor.learner.store.total
    supervisor.step(Observation(9, X, V))
    assert supervisor.learner.store.total == stored


@pytest.mark.parametrize("action", ["regulate", "fallback"])
def test_the_envelope_overrides_the_defence_and_its_trip_latches(action):
    rig = learned_rig(x={"safe_max": [19.0, 13.8, 19.0, 19.0]}, safety={"on_trip": action}, learning={"probing": 0.02})
    assert rig.supervisor.mode == "nominal"
    attack(rig, "rational")
    run_until(rig, lambda: rig.supervisor.mode == "safe", 100)
    assert "h2" in rig.supervisor.explanation
    assert (rig.process.u[0] == 3.0) == (action == "fallback")
    attack(rig, "none")
    rig.run(400)
    assert rig.process.x[1] < 13.2
    assert rig.supervisor.mode == "safe"
    assert kinds(rig).count("trip") == 1

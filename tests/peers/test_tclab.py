"""The daemon on the tclab package's model, which shows two of its four states, in steps of 0.32 °C."""

import random

import numpy as np
import pytest

from tests.peers.bench import needs_libmodbus, needs_node_opcua, on_bench

tclab = pytest.importorskip("tclab", reason="tclab is absent: it comes with the extra [test]")
pytestmark = [needs_node_opcua, needs_libmodbus]

SETPOINT, NOMINAL, PERIOD, ROOM = [50.0, 40.0], (40.0, 40.0), 10.0, 21.0


class Lab:
    """Starts at rest under the nominal inputs."""

    def __init__(self, room: float = ROOM) -> None:
        random.seed(0)
        self.model = tclab.TCLabModel(synced=False)
        self.model.Ta, self.model.tlast = room, 0.0
        for _ in range(200):
            self.step(*NOMINAL)

    @property
    def x(self) -> np.ndarray:
        return np.array([self.model._T1, self.model._T2])

    def measure(self) -> list[float]:
        return [self.model.T1, self.model.T2]

    def step(self, u: float, v: float) -> None:
        self.model.Q1(u)
        self.model.Q2(v)
        self.model.update(self.model.tlast + PERIOD)


def error(rows: np.ndarray) -> float:
    """The root mean square over both true temperatures, in °C."""
    return float(np.sqrt(np.mean((np.atleast_2d(rows)[:, :2] - SETPOINT) ** 2)))


class TestDefaultDetection:
    @pytest.fixture(scope="class")
    @staticmethod
    def bench(tmp_path_factory):
        with on_bench("tclab.toml", Lab(), tmp_path_factory.mktemp("tclab")) as bench:
            bench.learn()
            yield bench

    def test_it_regulates_better_than_the_nominal_inputs_without_an_alarm(self, bench):
        rows = bench.run(1600)
        held, early, late = error(Lab().x), error(rows[100:400]), error(rows[-300:])
        print(f"{held=:.2f} {early=:.2f} {late=:.2f}")
        assert max(early, late) < held / 3
        assert bench.alarms() == []

    @pytest.mark.xfail(reason="the motion check takes a lasting disturbance for a lying PLC", raises=AssertionError)
    def test_a_warmer_room_raises_no_alarm(self, bench):
        bench.physics.model.Ta = ROOM + 4
        bench.run(200)
        assert bench.alarms() == []


def test_without_the_motion_check_a_colder_room_raises_no_alarm(tmp_path):
    with on_bench("tclab.toml", Lab(), tmp_path, detection={"check_motion": False}) as bench:
        bench.learn()
        bench.run(100)
        bench.physics.model.Ta = ROOM - 4
        held, regulated = error(Lab(ROOM - 4).x), error(bench.run(400)[100:])
        print(f"{held=:.2f} {regulated=:.2f}")
        assert regulated < held / 3
        assert bench.alarms() == []

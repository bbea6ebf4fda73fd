"""A plant with its noise, its limits and two sets of sensors."""

import numpy as np

from controller_service.support.arrays import Array
from plc_sim.scenarios import Scenario

_BLOCK = 256
_LARGEST = 1e32
"""A plant without limits stops here, so that an unstable run stays finite."""


class Process:
    """The true plant. Its noise depends on the seed and the cycle alone, so that runs can be compared."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        n, m1, _ = scenario.sizes
        self._plant = scenario.build_plant()
        self._random = np.random.default_rng(seed)
        process, sensor = scenario.noise
        self._sizes = np.array([process, sensor, sensor])
        self._x_low, self._x_high = scenario.x.low.clip(min=-_LARGEST), scenario.x.high.clip(max=_LARGEST)
        self._u_low, self._u_high = scenario.u.low, scenario.u.high
        self._v_low, self._v_high = scenario.v.low, scenario.v.high
        self.cycle = 0
        self.x, self.u, self.v = np.split(scenario.point, [n, n + m1])
        """u and v are those applied in the cycle before."""
        self._sense()

    def _sense(self) -> None:
        if self.cycle % _BLOCK == 0:
            self._noise = self._random.standard_normal((_BLOCK, *self._sizes.shape)) * self._sizes
        self._disturbance, leader_error, plc_error = self._noise[self.cycle % _BLOCK]
        self.leader_x: Array = self.x + leader_error
        self.plc_x: Array = self.x + plc_error

    def step(self, u: Array, v: Array) -> None:
        """Applies finite inputs, clipped to the actuators' limits, for one cycle."""
        self.u = np.minimum(np.maximum(u, self._u_low), self._u_high)
        self.v = np.minimum(np.maximum(v, self._v_low), self._v_high)
        x = self._plant.step(self.x, self.u, self.v) + self._disturbance
        self.x = np.minimum(np.maximum(x, self._x_low), self._x_high)
        self.cycle += 1
        self._sense()

"""Sequential tests of whether the PLC is honest. Plain floats: for so few channels they beat arrays."""

import math

import numpy as np
from scipy.special import chdtri

from controller_service.supervisor.knowledge import Knowledge
from controller_service.supervisor.settings import Settings
from controller_service.support.arrays import Array

_CALIBRATION = 200
_BLOCK = 10
_BY_CHANCE = 1e-8
_CLIP = 4.5
"""No single sample counts for more than this many standard deviations, so a glitch raises no alarm."""


class Cusum:
    """Cumulative sums per channel, for a shift up, a shift down and a rise in power of a standard residual."""

    def __init__(self, channels: int, slack: float, limit: float) -> None:
        self._sums = [(0.0, 0.0, 0.0)] * channels
        self._slack, self._limit = slack, limit
        self.level = 0.0
        """The largest sum, where 1 is the alarm. Sums stop there, so that they drain soon after an attack."""

    def update(self, residuals: list[float]) -> bool:
        level, sums, slack, limit = 0.0, self._sums, self._slack, self._limit
        for channel, residual in enumerate(residuals):
            up, down, power = sums[channel]
            residual = _CLIP if residual > _CLIP else -_CLIP if residual < -_CLIP else residual
            up += (residual - slack) / limit
            down -= (residual + slack) / limit
            power += (residual * residual - 2.5) / 55.0
            sums[channel] = up, down, power = (
                0.0 if up < 0.0 else 1.0 if up > 1.0 else up,
                0.0 if down < 0.0 else 1.0 if down > 1.0 else down,
                0.0 if power < 0.0 else 1.0 if power > 1.0 else power,
            )
            if up > level or down > level or power > level:
                level = max(up, down, power)
        self.level = level
        return level >= 1.0


class DeviationTest:
    """Does the reported v differ from what was asked by more than sensor noise and quantisation explain?

    It starts from the configured bounds, and narrows to what it measures under the learned gain.
    """

    def __init__(self, settings: Settings, K2: Array) -> None:
        m2 = settings.sizes[2]
        self.cusum = Cusum(m2, slack=1.0, limit=14.0)
        self.calibration: Array | None = None
        """The measured mean and standard deviation, as shares of the configured bound."""
        self._gathered: list[list[float]] | None = None
        self.expect(settings, K2)

    def expect(self, settings: Settings, K2: Array, measured: Array | None = None) -> None:
        """Follows a new gain, which passes on more or less of the sensors' noise.

        For a law that was learned and not sent, the `measured` tolerance replaces the bound.
        """
        detection = settings.detection
        floor = detection.resolution * settings.v.spans
        self._bound = np.sqrt(2 * ((K2 * detection.sensor_noise * settings.x.spans) ** 2).sum(axis=1) + floor**2)
        self._bound = self._bound if measured is None else np.maximum(measured, floor)
        self._settings, self._K2 = settings, K2
        mean, spread = (0.0, 1.0) if self.calibration is None else self.calibration
        self.spread: list[float] = (detection.margin * np.maximum(spread * self._bound, floor)).tolist()
        self._mean: list[float] = (mean * self._bound).tolist()

    def calibrate(self) -> None:
        """Measures the honest PLC afresh over the next cycles."""
        self.calibration, self._gathered = None, []
        self.expect(self._settings, self._K2)

    def update(self, deviation: list[float], trusted: bool) -> bool:
        alarm = self.cusum.update([(d - m) / s for d, m, s in zip(deviation, self._mean, self.spread, strict=True)])
        if self._gathered is not None:
            if alarm or not trusted:
                self._gathered.clear()
            else:
                self._gathered.append(deviation)
            if len(self._gathered) >= _CALIBRATION + 20:
                # The latest cycles may be the start of an attack that has not raised the alarm yet.
                shares = np.array(self._gathered[:_CALIBRATION]) / self._bound
                self.calibration, self._gathered = (np.array([shares.mean(axis=0), 1.1 * shares.std(axis=0)]), None)
                self.expect(self._settings, self._K2)
        return alarm


class PatternTest:
    """Is a standard residual related to the state? That finds a changed gain, whose mean effect is nil.

    A χ² test on a regression with fading memory, updated once per block of cycles.
    """

    def __init__(self, regressors: int, channels: int, memories: list[float]) -> None:
        self._fading = np.exp(-_BLOCK / np.array(memories))[:, None, None]
        self._rows: list[list[float]] = []
        self._regressors = regressors
        self._sums = np.zeros((len(memories), regressors + channels, regressors + channels))
        self._variances = self._sums.copy()
        self._limit = 1.25 * float(chdtri(regressors, _BY_CHANCE))
        self.level = 0.0

    def update(self, row: list[float]) -> bool:
        """Takes a cycle's regressors, followed by its residuals."""
        self._rows.append(row)
        if len(self._rows) < _BLOCK:
            return False
        block, k = np.array(self._rows), self._regressors
        block[:, k:] = block[:, k:].clip(-_CLIP, _CLIP)
        moments, self._rows = block.T @ block, []
        self._sums = self._fading * self._sums + moments
        self._variances = self._fading**2 * self._variances + moments
        spread, evidence = self._variances[:, :k, :k], self._sums[:, :k, k:]
        ridge = (1e-9 * spread.diagonal(axis1=1, axis2=2)[:, :, None] + 1e-300) * np.eye(k)
        self.level = float((evidence * np.linalg.solve(spread + ridge, evidence)).sum(axis=1).max()) / self._limit
        if self.level > 1:
            # As with the sums of a Cusum: more evidence than an alarm needs would only delay the all-clear.
            self._sums /= math.sqrt(self.level)
        return self.level >= 1


class MotionTest:
    """Does the plant move as the reported v says that it should?"""

    def __init__(self, knowledge: Knowledge, settings: Settings) -> None:
        motion, predictor, point = knowledge.motion, knowledge.predictor, knowledge.point
        assert motion is not None
        # In deviations [x; u; v; x⁺], so that the linear part is one product.
        self._linear = motion.reader @ np.hstack([-predictor.dynamics.step, np.eye(predictor.dynamics.n)])
        self._constant, self._bend = -motion.reader @ predictor.constant - motion.bias, motion.bend
        self._point = np.concatenate([point, point[: predictor.dynamics.n]])
        self.spread: list[float] = (settings.detection.margin * motion.spread).tolist()
        self.cusum = Cusum(len(self.spread), slack=0.45, limit=26.0)
        self.pattern = PatternTest(knowledge.predictor.dynamics.n + 1, len(self.spread), memories=[40.0, 250.0])
        self._allowance = [0.0] * len(self.spread)
        self._fade = max(0.9, math.sqrt(knowledge.team.spectral_radius))

    def gap(self, before: Array, x: Array) -> Array:
        """The true v less the reported one, in the cycle whose [x; u; v] was `before`."""
        deviations = np.concatenate((before, x)) - self._point
        gap: Array = self._linear.dot(deviations) + self._constant
        if self._bend is not None:
            earlier = deviations[: len(before)]
            gap -= self._bend.dot(earlier).dot(earlier)
        return gap

    def update(self, gap: list[float], error: list[float], admitted: list[float]) -> bool:
        """`error` is x less its set point in the gap's cycle; `admitted`, the deviation that the PLC reports.

        That drives the plant away from where the predictor is good, so a gap of up to half of it is forgiven.
        """
        residuals = []
        for channel, (value, spread) in enumerate(zip(gap, self.spread, strict=True)):
            open_share = 0.5 * abs(admitted[channel]) - spread / 2
            self._allowance[channel] = allowance = max(open_share, self._allowance[channel] * self._fade)
            residuals.append(math.copysign(max(0.0, abs(value) - allowance), value) / spread)
        return self.cusum.update(residuals) | self.pattern.update([*error, 1.0, *residuals])

    @property
    def level(self) -> float:
        return max(self.cusum.level, self.pattern.level)

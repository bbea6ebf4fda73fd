"""Sequential tests of whether the PLC is honest. Plain floats: for so few channels they beat arrays."""

import math
from collections import deque

import numpy as np
from scipy.special import chdtri

from controller_service.supervisor.knowledge import Knowledge
from controller_service.supervisor.settings import Settings
from controller_service.support.arrays import Array

_CALIBRATION = 200
_GAIN_EVIDENCE = 15.0
_MEAN_ERROR = 0.15
"""How far, in standard deviations, a calibrated mean may be off."""
_BLOCK = 10
_RECENT = 30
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


class GainTest:
    """Likelihood ratios per channel, for a standard residual that rises or falls with the feedback asked for.

    That finds a changed gain sooner than its power does. `size` is the feedback's usual size, at which the
    change sought is one `spread`.
    """

    def __init__(self, size: Array, spread: Array) -> None:
        # The leader's sensor noise is in both the feedback and the residual, and gives at most this much.
        self._channels = list(zip((1 / size).tolist(), (spread / size).tolist(), strict=True))
        self._sums = [(0.0, 0.0)] * len(size)

    def update(self, residuals: list[float], feedback: list[float]) -> bool:
        alarm = False
        for channel, (scale, by_noise) in enumerate(self._channels):
            (up, down), asked = self._sums[channel], feedback[channel] * scale
            evidence = asked * max(-_CLIP, min(residuals[channel], _CLIP))
            slack = asked * asked / 2 + _MEAN_ERROR * abs(asked)
            up, down = max(0.0, up + evidence - slack - by_noise), max(0.0, down - evidence - slack)
            self._sums[channel] = up, down
            alarm = alarm or up > _GAIN_EVIDENCE or down > _GAIN_EVIDENCE
        return alarm


class DeviationTest:
    """Does the reported v differ from what was asked by more than sensor noise and quantisation explain?

    It starts from the configured bounds, and narrows to what it measures under the learned gain.
    """

    def __init__(self, settings: Settings, K2: Array) -> None:
        m2 = settings.sizes[2]
        self.cusum = Cusum(m2, slack=1.0, limit=14.0)
        self.calibration: Array | None = None
        """The deviation's mean and spread, and the feedback's size, as shares of the configured bound."""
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
        mean, spread = (0.0, 1.0) if self.calibration is None else self.calibration[:2]
        self._gain: GainTest | None = None
        if self.calibration is not None:
            self._gain = GainTest(np.maximum(self.calibration[2] * self._bound, floor), spread * self._bound)
        self.spread: list[float] = (detection.margin * np.maximum(spread * self._bound, floor)).tolist()
        self._mean: list[float] = (mean * self._bound).tolist()

    def calibrate(self) -> None:
        """Measures the honest PLC afresh over the next cycles."""
        self.calibration, self._gathered = None, []
        self.expect(self._settings, self._K2)

    def update(self, deviation: list[float], feedback: list[float], trusted: bool) -> bool:
        """`feedback` is K2 x."""
        residuals = [(d - m) / s for d, m, s in zip(deviation, self._mean, self.spread, strict=True)]
        alarm = self.cusum.update(residuals)
        # Once the flag is up, the sums alone say when the PLC is quiet again.
        if self._gain and trusted:
            alarm |= self._gain.update(residuals, feedback)
        if self._gathered is not None:
            if alarm or not trusted:
                self._gathered.clear()
            else:
                self._gathered.append(deviation + feedback)
            # The latest cycles may be the start of an attack that has not raised the alarm yet.
            if len(self._gathered) >= _CALIBRATION + 20:
                self._finish_calibration(np.array(self._gathered[:_CALIBRATION]))
        elif alarm and trusted:
            # The gain test starts from nothing when the PLC is next trusted.
            self.expect(self._settings, self._K2)
        return alarm

    def _finish_calibration(self, rows: Array) -> None:
        deviation, feedback = (half / self._bound for half in np.split(rows, 2, axis=1))
        spread, size = 1.1 * deviation.std(axis=0), np.sqrt((feedback**2).mean(axis=0))
        self.calibration, self._gathered = np.array([deviation.mean(axis=0), spread, size]), None
        self.expect(self._settings, self._K2)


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
        self._predictor = predictor
        self._recent: deque[Array] = deque(maxlen=_RECENT)
        self._earlier_error: list[float] | None = None
        self._allowance = [0.0] * len(self.spread)
        self._fade = max(0.9, math.sqrt(knowledge.team.spectral_radius))

    def gap(self, before: Array, x: Array) -> Array:
        """The true v less the reported one, in the cycle whose [x; u; v] was `before`."""
        deviations = np.concatenate((before, x)) - self._point
        self._recent.append(deviations)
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
        # The gap's own x shares its sensor noise with the gap, so the pattern is sought against the x before.
        earlier, self._earlier_error = self._earlier_error or error, error
        return self.cusum.update(residuals) | self.pattern.update([*earlier, 1.0, *residuals])

    def is_disturbance(self) -> bool:
        """Whether the plant has lately also been pushed in directions that no v could account for."""
        predictor, (n, _, m2) = self._predictor, self._predictor.dynamics.sizes
        recent, root = np.array(self._recent), np.linalg.cholesky(predictor.residual)
        errors = recent[:, -n:] - recent[:, :-n] @ predictor.dynamics.step.T - predictor.constant
        B2 = np.linalg.solve(root, predictor.dynamics.B2)
        for latest in (errors[-4:], errors[-10:], errors):
            error = np.linalg.solve(root, latest.mean(axis=0))
            along = B2 @ np.linalg.lstsq(B2, error)[0]
            across = float((error - along) @ (error - along))
            if n > m2 and across > max(0.2 * float(along @ along), float(chdtri(n - m2, 1e-4)) / len(latest)):
                return True
        return False

    @property
    def level(self) -> float:
        return max(self.cusum.level, self.pattern.level)

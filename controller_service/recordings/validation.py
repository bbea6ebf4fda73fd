"""How far a fit can be trusted: its errors on rows that it has not seen, and what it leaves predictable."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller_service.learning.predictor import Predictor, fit_predictor
from controller_service.learning.samples import regress, with_constant
from controller_service.recordings.log import Recording
from controller_service.support.arrays import Array
from controller_service.support.errors import InputError

HORIZONS = (1, 10, 50)
_HELD_OUT = 0.25
_MOST_ROWS = 50_000
_LAGS = (1, 2, 4, 8)


@dataclass(frozen=True, eq=False)
class Horizon:
    """Root mean square errors per state, `steps` ahead, of the fit and of assuming no change."""

    steps: int
    rows: int
    rmse: Array
    no_change: Array

    @property
    def ratio(self) -> float:
        """Below 1 where the fit is better. Each state counts alike."""
        moved = self.no_change > 0
        return float(np.sqrt(np.mean((self.rmse[moved] / self.no_change[moved]) ** 2))) if moved.any() else 1.0


@dataclass(frozen=True, eq=False)
class HeldOut:
    part: str
    fitted: int
    horizons: list[Horizon]


def _horizons(recording: Recording, predictor: Predictor, starts: NDArray[np.intp]) -> list[Horizon]:
    """From each held-out row, runs the predictor on the recorded inputs alone."""
    values, n, step = recording.values, predictor.dynamics.n, predictor.dynamics.step
    held = np.zeros(len(values), dtype=bool)
    held[starts] = True
    starts = starts[:: 1 + len(starts) // _MOST_ROWS]
    x, horizons = values[starts, :n], []
    for ahead in range(1, max(HORIZONS) + 1):
        unbroken = held[starts + ahead - 1]
        starts, x = starts[unbroken], x[unbroken]
        x = np.hstack([x, values[starts + ahead - 1, n:]]) @ step.T + predictor.constant
        if not len(starts) or np.abs(x).max() > 1e60:
            break
        if ahead in HORIZONS:
            truth = values[starts + ahead, :n]
            errors = (np.sqrt(np.mean((truth - guess) ** 2, axis=0)) for guess in (x, values[starts, :n]))
            horizons.append(Horizon(ahead, len(starts), *errors))
    return horizons


def held_out_fit(recording: Recording) -> HeldOut | None:
    """Holds out the last quarter; the first, where the rest alone is not excited. None where neither will do."""
    starts = recording.starts
    count = max(1, int(_HELD_OUT * len(starts)))
    for part, fitted, held in (("last", starts[:-count], starts[-count:]), ("first", starts[count:], starts[:count])):
        try:
            predictor = fit_predictor(recording.samples(fitted))
        except InputError:
            continue
        if horizons := _horizons(recording, predictor, held):
            return HeldOut(part, len(fitted), horizons)
    return None


def explained_by_the_past(recording: Recording, predictor: Predictor) -> Array | None:
    """Per state, the share of the one-step error that earlier rows predict beyond chance; None if too few rows.

    With a full state that share is zero, sensor noise or not: the error holds only the noise of its own two rows.
    Interpolation spreads that noise over one more row, which is then passed over.
    """
    lags = [lag + recording.resampled for lag in _LAGS]
    links = np.append(0, np.cumsum(recording.joined))
    depth, starts = max(lags), recording.starts
    starts = starts[starts >= depth]
    starts = starts[links[starts] - links[starts - depth] == depth]
    starts = starts[:: 1 + len(starts) // _MOST_ROWS]
    terms = len(lags) * recording.values.shape[1]
    if len(starts) < 4 * terms:
        return None
    past = np.hstack([recording.values[starts - lag] for lag in lags])
    past = with_constant(past - past.mean(axis=0))
    samples = recording.samples(starts)
    errors = predictor.errors(samples)
    total, left = errors.var(axis=0), (errors - past @ regress(past, errors)).var(axis=0)
    # An error of a thousandth of the motion is rounding, and no cause for concern.
    matters = total > 1e-6 * (samples.x_next - samples.x).var(axis=0)
    share = 1 - left / np.where(total > 0, total, 1.0)
    chance = (terms + 5 * np.sqrt(2 * terms)) / len(starts)
    return np.where(matters & (share > chance), share - terms / len(starts), 0.0)

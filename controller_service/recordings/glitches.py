"""Readings that are numbers, but not measurements."""

import numpy as np
from numpy.typing import NDArray

from controller_service.learning.samples import regress, with_constant
from controller_service.support.arrays import Array

_STAND_INS = (-999999, -99999, -9999, -999.25, -999, -32768, -32767, 9999, 32767, 65535, 99999, 999999)
_LONGEST = 5
_JUMP = 8.0
_UNEXPLAINED = 6.0


def stand_ins(signal: Array) -> NDArray[np.bool_]:
    """Where a logger's code for "no reading" lies far outside the rest of the signal."""
    coded = np.isin(signal, _STAND_INS)
    rest = signal[~coded & np.isfinite(signal)]
    if not coded.any() or not len(rest) or not np.ptp(rest):
        return np.zeros(len(signal), dtype=bool)
    return np.asarray(coded & (np.abs(signal - np.median(rest)) > 4 * np.ptp(rest)))


def _spikes(signal: Array, joined: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Rows between a jump and its quick return, or between a jump and the end of a run."""
    spikes, change = np.zeros(len(signal), dtype=bool), np.where(joined, np.diff(signal), 0.0)
    size = np.abs(change)
    if not size.any():
        return spikes
    # A coarse sensor mostly does not change at all, so its smallest changes count as usual too.
    big = size > _JUMP * max(np.quantile(size[joined], 0.9), np.quantile(size[size > 0], 0.1))
    jumps = np.flatnonzero(big)
    out, back = jumps[:-1], jumps[1:]
    returns = (back - out <= _LONGEST) & (np.abs(change[out] + change[back]) < 0.5 * np.minimum(size[out], size[back]))
    for start, end in zip(out[returns], back[returns], strict=True):
        # The good rows between two spikes look like a spike the other way.
        if not spikes[start]:
            spikes[start + 1 : end + 1] = True
    lone = big & ~np.append(big[1:], False) & ~np.append(False, big[:-1]) & ~spikes[1:] & ~spikes[:-1]
    spikes[:-1] |= lone & ~np.append(False, joined[:-1])
    spikes[1:] |= lone & ~np.append(joined[1:], False)
    return spikes


def find_glitches(values: Array, joined: NDArray[np.bool_], n: int) -> NDArray[np.bool_]:
    """Rows with a spike that the plant's motion does not bear out. A pulse that it answers is kept."""
    suspect = np.logical_or.reduce([_spikes(signal, joined) for signal in values.T])
    clean = joined & ~suspect[1:] & ~suspect[:-1]
    if not suspect.any() or clean.sum() < 5 * values.shape[1]:
        return np.zeros(len(values), dtype=bool)
    centred = values - values[:-1][clean].mean(axis=0)
    Z, target = with_constant(centred[:-1]), centred[1:, :n]
    errors = np.abs(target - Z @ regress(Z[clean], target[clean]))
    usual = np.maximum(np.quantile(errors[clean], 0.95, axis=0) / 2, 1e-6 * target[clean].std(axis=0))
    surprise = joined & (errors > np.maximum(_UNEXPLAINED * usual, 0.2 * np.abs(target - centred[:-1, :n]))).any(axis=1)
    spike = np.cumsum(suspect & ~np.append(False, suspect[:-1]))
    confirmed = spike[suspect & (np.append(surprise, False) | np.append(False, surprise))]
    return np.asarray(suspect & np.isin(spike, confirmed))

"""Learns beside a PLC that takes no guidance: its own honest law, and the leader's best response to that."""

import numpy as np

from controller_service.game.linalg import spectral_radius, under_policy
from controller_service.game.model import Strategy
from controller_service.learning.compensation import Habit, compensate
from controller_service.learning.plc_law import Window, fit_law, unbiased_gain
from controller_service.learning.predictor import fit_predictor
from controller_service.learning.samples import excitation
from controller_service.supervisor.knowledge import Base, Knowledge
from controller_service.supervisor.settings import Settings
from controller_service.supervisor.store import as_samples
from controller_service.support.arrays import Array
from controller_service.support.errors import InputError

_TRIMS = 20


def _tolerance(residual: Array) -> Array:
    """A PLC with states of its own, such as an integrator, strays from any fixed law for long spells."""
    carried = (residual[1:] * residual[:-1]).mean(axis=0) > 0.3 * residual.var(axis=0)
    return np.asarray(np.where(carried, np.abs(residual).max(axis=0), 1.2 * residual.std(axis=0)))


def learn_unguided(rows: Array, settings: Settings, base: Base, acts: bool) -> Knowledge:
    """K2 and v_ref describe the PLC's law. Its effect stays folded into the predictor's A."""
    samples, (n, m1, m2) = as_samples(rows, settings.sizes), settings.sizes
    excitation(samples.x, settings.x.names)
    point = base.point.copy()
    predictor = fit_predictor(samples, without=np.repeat([False, not acts, True], settings.sizes))
    inside = ((settings.v.low < samples.v) & (samples.v < settings.v.high)).all(axis=1)
    window = Window(samples.x - point[:n], samples.x[:, :0], samples.v, samples.u, inside)
    law = unbiased_gain(fit_law(window, floor=np.zeros(m2)), np.zeros((m2, n)), predictor.sensor)
    point[n + m1 :], strategy = law[:, -1], Strategy.undefended(base.strategy.K1, -law[:, :-1])
    if acts:
        honest = Habit(np.zeros((m2, n)), np.zeros(m2), np.zeros((m2, 0)))
        # Each round moves u's nominal value towards the one that holds the set point.
        for _ in range(_TRIMS):
            drift = predictor.about(point).constant
            best = compensate(predictor.dynamics, drift, settings.leader, strategy, honest, delay=1)
            point[n : n + m1] = np.clip(point[n : n + m1] + best.offset, settings.u.low, settings.u.high)
        strategy = Strategy.undefended(best.K1, strategy.K2)
        if spectral_radius(predictor.dynamics.step @ under_policy(np.vstack([strategy.K1, strategy.K2]))) >= 1:
            raise InputError("the gain would leave the plant unstable")
    tolerance = _tolerance((samples.v - window.state @ law.T)[window.telling])
    return Knowledge(point, predictor.about(point), strategy, None, np.inf, None, law_tolerance=tolerance)

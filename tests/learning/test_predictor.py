"""The fitted predictor, and its correction for sensor noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from controller_service.game import InputError
from controller_service.learning import Samples
from controller_service.learning.predictor import fit_predictor
from tests.game.examples import TANKS, random_units
from tests.game.oracle import Array, matrices
from tests.learning.recordings import closed_loop, scattered

TRUTH = np.hstack(matrices(TANKS, "A B1 B2"))


def least_squares(samples: Samples) -> Array:
    return np.linalg.lstsq(np.column_stack([samples.z, np.ones(len(samples))]), samples.x_next)[0][:-1].T


@pytest.mark.parametrize("seed", range(5))
def test_the_correction_beats_least_squares_with_noisy_sensors(seed: int) -> None:
    samples = closed_loop(TANKS, 3000, process=0.03, sensor=0.1, seed=seed)
    fit = fit_predictor(samples)
    assert np.linalg.norm(fit.dynamics.step - TRUTH) < np.linalg.norm(least_squares(samples) - TRUTH) / 3
    assert_allclose(np.sqrt(fit.sensor.diagonal()), 0.1, rtol=0.15)


@pytest.mark.parametrize("process", [0, 0.1])
@pytest.mark.parametrize("seed", range(5))
def test_the_correction_changes_nothing_with_clean_sensors(seed: int, process: float) -> None:
    samples = closed_loop(TANKS, 1000, process=process, sensor=0, seed=seed)
    fit = fit_predictor(samples)
    assert_allclose(fit.dynamics.step, least_squares(samples), atol=1e-12)
    assert not fit.sensor.any()


@pytest.mark.parametrize("seed", range(3))
def test_the_correction_is_free_of_units(seed: int) -> None:
    s, units = closed_loop(TANKS, 1000, process=0.03, sensor=0.1), random_units(seed, 2, 1, 1)
    scaled = fit_predictor(Samples(s.x * units.x, s.u * units.u, s.v * units.v, s.x_next * units.x))
    step = scaled.dynamics.step / units.x[:, None] * np.concatenate([units.x, units.u, units.v])
    assert_allclose(step, fit_predictor(s).dynamics.step, atol=1e-8)


def test_an_operating_point_goes_into_the_constant() -> None:
    samples = scattered(TANKS).about(np.array([-300.0, 5, -40, 7]))
    fit = fit_predictor(samples)
    assert_allclose(fit.dynamics.step, TRUTH, atol=1e-10)
    assert np.abs(fit.errors(samples)).max() < 1e-9


def test_malformed_samples_are_refused() -> None:
    s = scattered(TANKS)
    with pytest.raises(InputError, match="u must have shape"):
        Samples(s.x, s.u[1:], s.v, s.x_next)
    with pytest.raises(InputError, match="x_next holds a value that is not finite"):
        Samples(s.x, s.u, s.v, s.x_next * np.nan)

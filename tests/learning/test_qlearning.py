"""Algorithms 1 and 2, with both estimators."""

import math

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from controller_service.game import InputError, static_incentive
from controller_service.learning import Samples, learn_incentive, learn_team
from controller_service.learning.qlearning import Estimator
from tests.game.examples import TANKS, build, quick, random_game, random_units, seeds
from tests.game.oracle import Array, Document, best_law, matrices
from tests.learning.recordings import closed_loop, scattered

pytestmark = pytest.mark.parametrize("estimator", ["projected", "quadratic"])
sizes = st.integers(1, 3)


def true_gain(game: Document) -> Array:
    A, B1, B2, Q1, R11, R12 = matrices(game, "A B1 B2 Q1 R11 R12")
    root = math.sqrt(game["gamma"])
    return np.asarray(control.dlqr(root * A, root * np.hstack([B1, B2]), Q1, block_diag(R11, R12))[0])


def learn(g: Document, samples: Samples, estimator: Estimator) -> tuple[Array, Array, Array, bool]:
    """K1, K2, M and whether M is exact."""
    game = build(g)
    team = learn_team(samples, game.leader, game.gamma, estimator=estimator)
    incentive = learn_incentive(samples, game.attacker, game.gamma, K1=team.K1, K2=team.K2, estimator=estimator)
    for report in (team.report, incentive.report):
        assert (report.estimator, report.samples, report.converged) == (estimator, len(samples), True)
        assert 0 < report.excitation <= 1
    return team.K1, team.K2, incentive.M, incentive.exact


@quick
@given(seeds, sizes, sizes, st.floats(0.5, 1.2))
def test_clean_samples_give_k_and_the_papers_m(estimator: Estimator, seed: int, n: int, m2: int, radius: float) -> None:
    g = random_game(seed, n, n, m2, radius=radius)
    K1, K2, M, exact = learn(g, scattered(g, seed=seed), estimator)
    assert_allclose(np.vstack([K1, K2]), true_gain(g), rtol=0, atol=1e-8)
    assert_allclose(M, static_incentive(build(g)).M, rtol=0, atol=1e-6)
    assert np.abs(best_law(g, {"K1": K1, "K2": K2, "M": M, "F": [], "L": [], "C": []})).max() < 1e-6
    assert exact


@quick
@given(seeds, sizes, sizes, sizes)
def test_learning_is_free_of_units(estimator: Estimator, seed: int, n: int, m1: int, m2: int) -> None:
    g, units = random_game(seed, n, m1, m2), random_units(seed, n, m1, m2)
    s = scattered(g, seed=seed)
    scaled = Samples(s.x * units.x, s.u * units.u, s.v * units.v, s.x_next * units.x)
    K1, K2, M, exact = learn(g, s, estimator)
    scaled_K1, scaled_K2, scaled_M, scaled_exact = learn(units.convert(g), scaled, estimator)
    assert_allclose(scaled_K1 / units.u[:, None] * units.x, K1, atol=1e-8)
    assert_allclose(scaled_K2 / units.v[:, None] * units.x, K2, atol=1e-8)
    assert_allclose(scaled_M / units.u[:, None] * units.v, M, atol=1e-6)
    assert exact == scaled_exact == (m1 >= n)


def test_an_attacker_with_the_leaders_cost_needs_no_m(estimator: Estimator) -> None:
    g = TANKS | {"Q2": TANKS["Q1"], "R21": TANKS["R11"], "R22": TANKS["R12"], "target": [0, 0]}
    *_, M, exact = learn(g, scattered(g), estimator)
    assert exact
    assert not M.any()


def test_process_noise_averages_out(estimator: Estimator) -> None:
    team = learn_team(closed_loop(TANKS, 5000, process=0.03, sensor=0), build(TANKS).leader, 0.95, estimator=estimator)
    assert_allclose(np.vstack([team.K1, team.K2]), true_gain(TANKS), atol=0.03)


def test_bad_data_is_refused(estimator: Estimator) -> None:
    s = scattered(TANKS)
    stuck = TANKS | {"A": [[2, 0], [0, 0.5]], "B1": [[0], [1]], "B2": [[0], [1]]}
    cases = {
        "too few samples": scattered(TANKS, 4),
        "not excited: u1 never changes": Samples(s.x, np.ones_like(s.u), s.v, s.x_next),
        "not excited: v1 only follows": Samples(s.x, s.u, s.x @ [[0.3], [0.2]], s.x_next),
        "cannot be stabilised": scattered(stuck),
        "Q must have shape": scattered(random_game(0, 3, 1, 1)),
        "too far apart": Samples(s.x * 1e200, s.u, s.v, s.x_next * 1e200),
    }
    for message, samples in cases.items():
        with pytest.raises(InputError, match=message):
            learn_team(samples, build(TANKS).leader, 0.95, estimator=estimator)


def test_algorithm_2_refuses_a_target_and_bad_gains(estimator: Estimator) -> None:
    game, samples = build(TANKS), scattered(TANKS)
    with pytest.raises(InputError, match="without a target"):
        learn_incentive(samples, game.attacker, 0.95, K1=[[0, 0]], K2=[[0, 0]], estimator=estimator)
    with pytest.raises(InputError, match="K2 must have shape"):
        learn_incentive(samples, game.leader, 0.95, K1=[[0, 0]], K2=[[0]], estimator=estimator)
    with pytest.raises(InputError, match="K1 and K2 do not stabilise"):
        learn_incentive(samples, game.leader, 0.95, K1=[[-9, 0]], K2=[[0, 0]], estimator=estimator)

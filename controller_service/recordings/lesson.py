"""The strategy that a recording supports, with the reasons to doubt it."""

import re
from dataclasses import dataclass

import numpy as np

from controller_service.game import Cost, Strategy
from controller_service.game.linalg import spectral_radius, under_policy, within_precision
from controller_service.learning.predictor import Predictor, fit_predictor
from controller_service.learning.qlearning import Estimator, LearnedTeam, learn_team_with
from controller_service.learning.samples import Samples
from controller_service.recordings.log import Recording
from controller_service.recordings.names import Header
from controller_service.recordings.validation import HeldOut, explained_by_the_past, held_out_fit
from controller_service.support.arrays import Array
from controller_service.support.errors import InputError

_HIDDEN = 0.03
"""The share of the error that the past must explain before the state is called incomplete."""
_OWN_MOTION = 0.02
_SIGNIFICANT = 3.0
_DRAWS = 100


@dataclass(frozen=True, eq=False)
class Lesson:
    """`point`, `spans` and `weights` run over [x; u; v]. `full_state` is None where there are too few rows to say."""

    strategy: Strategy
    team: LearnedTeam
    gamma: float
    point: Array
    spans: Array
    weights: Array
    spectral_radius: float
    held_out: HeldOut | None
    full_state: bool | None
    warnings: list[str]


def _with_overrides(defaults: Array, option: str, pairs: list[str], names: list[str]) -> Array:
    values, header = defaults.copy(), Header(names)
    for pair in pairs:
        name, _, text = pair.rpartition("=")
        try:
            value = float(text)
        except ValueError:
            value = np.nan
        if not name.strip() or not 1e-30 <= value <= 1e30:
            raise InputError(f"{option}: {pair!r} must be a name, = and a number above 0, as in {names[0]}=2.5")
        try:
            values[header.find(name)] = value
        except InputError as error:
            raise InputError(f"{option}: {error}") from None
    return values


def _operating_point(predictor: Predictor, samples: Samples) -> Array:
    """The predictor's equilibrium that is nearest to the log's mean."""
    mean, spread, n = samples.z.mean(axis=0), samples.z.std(axis=0), samples.sizes[0]
    motion = (predictor.dynamics.step - np.eye(n, len(mean))) * spread / spread[:n, None]
    drift = predictor.about(mean).constant / spread[:n]
    return np.asarray(mean - spread * np.linalg.lstsq(motion, drift, rcond=1e-9)[0])


def _doubts_about_gain(names: list[str], samples: Samples, predictor: Predictor, K: Array) -> list[str]:
    doubts, n = [], samples.sizes[0]
    variance = predictor.uncertainty.diagonal()[:-1]
    own = 1 / np.sqrt(variance * len(samples) * samples.z.var(axis=0))
    certainty = np.abs(predictor.dynamics.step) / np.sqrt(np.outer(predictor.residual.diagonal(), variance))
    for column in range(n, len(names)):
        if own[column] < _OWN_MOTION:
            doubts.append(
                f"{names[column]} is barely excited: it nearly follows the other signals, so its gain is unreliable; "
                "record with probing on it"
            )
        elif certainty[:, column].max() < _SIGNIFICANT:
            doubts.append(
                f"{names[column]} is not excited enough: its effect cannot be told from noise, so its gain is "
                "unreliable; record larger or longer steps of it"
            )
    random, T = np.random.default_rng(0), under_policy(K)
    unstable = np.mean([spectral_radius(predictor.plausible_plant(random).step @ T) >= 1 for _ in range(_DRAWS)])
    if unstable > 0.05:
        doubts.append(f"the gain may be unstable: it is on {unstable:.0%} of the plants that could have given this log")
    return doubts


def _doubts_about_fit(states: list[str], held_out: HeldOut | None, hidden: Array | None) -> list[str]:
    doubts = []
    if held_out is None:
        doubts.append("the fit is unchecked: the log is too short, or too little of it is excited, to hold rows out")
    for horizon in held_out.horizons if held_out else []:
        if worse := [name for name, bad in zip(states, horizon.rmse >= horizon.no_change, strict=True) if bad]:
            # Run on recorded inputs, even the true plant gathers the noise that the feedback took out.
            note = "; that is usual in a log taken under feedback" if horizon.steps > 1 else ""
            listed = ", ".join(worse)
            doubts.append(f"the {horizon.steps}-step prediction of {listed} is no better than 'no change'{note}")
    if hidden is None:
        doubts.append("there are too few consecutive rows to check that the state is complete")
    elif hidden.max() > _HIDDEN:
        shares = ", ".join(f"{s:.0%} for {name}" for name, s in zip(states, hidden, strict=True) if s > _HIDDEN)
        doubts.append(
            f"the measured signals are not a full state: earlier rows explain part of the prediction error ({shares}). "
            "A lag, delay or disturbance is not measured, so the gain is approximate; add states or lengthen --period"
        )
    return doubts


@within_precision()
def learn_from(
    recording: Recording, *, gamma: float, estimator: Estimator, spans: list[str], weights: list[str]
) -> Lesson:
    """Learns from every transition. `spans` and `weights` are NAME=NUMBER pairs."""
    samples, names = recording.samples(), recording.signals
    n, m1, _ = samples.sizes
    try:
        predictor = fit_predictor(samples)
    except InputError as error:
        raise _renamed(error, samples, names) from None
    ranges = np.ptp(samples.z, axis=0)
    span = _with_overrides(ranges, "--span", spans, names)
    weight = _with_overrides(1 / span**2, "--weight", weights, names)
    Q, Ru, Rv = map(np.diag, np.split(weight, [n, n + m1]))
    point = _operating_point(predictor, samples)
    deviations, cost = samples.about(point), Cost(Q, Ru, Rv)
    try:
        team = learn_team_with(predictor, deviations, cost, gamma, estimator)
        projected = (
            team if estimator == "projected" else learn_team_with(predictor, deviations, cost, gamma, "projected")
        )
    except InputError as error:
        raise _renamed(error, samples, names) from None
    K = np.vstack([team.K1, team.K2])
    radius = spectral_radius(predictor.dynamics.step @ under_policy(K))
    doubts = _doubts_about_gain(names, samples, predictor, K)
    if radius >= 1:
        advice = "raise --gamma or the states' weights" if estimator == "projected" else "try --estimator projected"
        causes = "".join(f"; {doubt}" for doubt in doubts if "excited" in doubt)
        raise InputError(f"the learned gain is unstable (spectral radius {radius:.4f}): {advice}{causes}")
    reference, unit = np.vstack([projected.K1, projected.K2]), ranges[:n] / ranges[n:, None]
    if np.linalg.norm((K - reference) * unit) > 0.25 * np.linalg.norm(reference * unit):
        doubts.append("the quadratic estimator's gain is far from the projected one's: the log is too noisy for it")
    if not team.report.converged:
        doubts.append("the Q-function had not settled when the iteration stopped; lower --gamma")
    held_out, hidden = held_out_fit(recording), explained_by_the_past(recording, predictor)
    return Lesson(
        strategy=Strategy.undefended(team.K1, team.K2),
        team=team,
        gamma=gamma,
        point=point,
        spans=span,
        weights=weight,
        spectral_radius=radius,
        held_out=held_out,
        full_state=None if hidden is None else bool(hidden.max() <= _HIDDEN),
        warnings=[*recording.warnings, *doubts, *_doubts_about_fit(names[:n], held_out, hidden)],
    )


def _renamed(error: InputError, samples: Samples, names: list[str]) -> InputError:
    """With the log's names for x1, u1 and v1."""
    known = dict(zip(samples.names, names, strict=True))
    return InputError(re.sub(r"\b[xuv]\d+\b", lambda found: known.get(found[0], found[0]), str(error)))

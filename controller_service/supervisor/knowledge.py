"""Learns the plant from stored samples, and checks the result. Runs in the worker."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from controller_service.game.linalg import lyapunov, spectral_radius, under_policy
from controller_service.game.model import Cost, Dynamics, Strategy
from controller_service.game.response import Noise, Outcome, honest_outcome
from controller_service.game.team import TeamOptimum, team_optimum
from controller_service.learning.curvature import Curvature, Straightened, fit_curvature, straightened
from controller_service.learning.predictor import Predictor, fit_predictor
from controller_service.learning.qlearning import LearningReport, learn_team_with
from controller_service.learning.samples import Samples, regress, with_constant
from controller_service.supervisor.settings import Settings
from controller_service.supervisor.steady_state import operating_point
from controller_service.supervisor.store import as_samples
from controller_service.support.arrays import Array
from controller_service.support.errors import InputError

_PLAUSIBLE_PLANTS = 16
_MAX_EXCESS = 0.25
_WORTH_ADOPTING = 0.001
MOTION_SAMPLES = 200
_LATEST = 100
_BLOCK = 100


@dataclass(frozen=True, eq=False)
class Base:
    """An operating point [x; u; v], and the gains that hold the plant there."""

    point: Array
    strategy: Strategy


@dataclass(frozen=True, eq=False)
class Motion:
    """Reconstructs v: the true v less the reported one is `reader` times the predictor's error, less `bias`."""

    reader: Array
    bias: Array
    spread: Array
    bend: Array | None
    """For each of v, the quadratic form in [x; u; v] that a nonlinear plant adds."""


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What has been learned, in deviations from `point`."""

    point: Array
    predictor: Predictor
    strategy: Strategy
    report: LearningReport | None
    """None where the gains were not learned, because the PLC could not be asked to help."""
    excess: float
    """The share by which the gain is expected to cost more than the true optimum."""
    motion: Motion | None
    honest_cost: float = np.inf
    """The predicted mean stage cost with an honest PLC."""
    law_tolerance: Array | None = None
    """For a PLC that takes no guidance, how far it strays from its own learned law while it is honest."""

    @property
    def complete(self) -> bool:
        """Whether the PLC's effect on the plant is known, as an incentive needs."""
        return self.report is not None

    @property
    def has_baseline(self) -> bool:
        """Whether the PLC has been seen through an honest period."""
        return self.complete or self.law_tolerance is not None

    @property
    def team(self) -> TeamOptimum:
        K1, K2 = self.strategy.K1, self.strategy.K2
        loop = self.predictor.dynamics.step @ under_policy(np.vstack([K1, K2]))
        return TeamOptimum(K1, K2, np.zeros((0, 0)), spectral_radius(loop))

    def at(self, point: Array) -> "Knowledge":
        """The same predictor and gains about another point."""
        return replace(self, point=point, predictor=self.predictor.about(point - self.point), motion=None)

    def noise(self, reconstructed: bool = False) -> Noise:
        predictor = self.predictor
        if reconstructed and self.motion:
            return Noise(predictor.residual, leak=self.motion.reader)
        return Noise(predictor.process, predictor.sensor if predictor.sensor.any() else None)

    def honest(self, leader: Cost) -> Outcome:
        return honest_outcome(self.predictor.dynamics, leader, self.noise(), self.strategy)


class NoEffectError(InputError):
    """The PLC's reported outputs do not move the plant."""


def _mean_cost(dynamics: Dynamics, leader: Cost, noise: Array, K: Array) -> float:
    T = under_policy(K)
    try:
        return float(np.sum(lyapunov(dynamics.step @ T, T.T @ leader.matrix @ T) * noise))
    except np.linalg.LinAlgError:
        return np.inf


def _expected_excess(predictor: Predictor, settings: Settings, K: Array) -> float:
    """Tries the gain on other plants that could have given the same data."""
    random, leader, shares = np.random.default_rng(0), settings.leader, []
    for _ in range(_PLAUSIBLE_PLANTS):
        plant = predictor.plausible_plant(random)
        ours, best = (
            _mean_cost(plant, leader, predictor.residual, gain)
            for gain in (K, team_optimum(plant, leader, settings.cost.gamma).K)
        )
        shares.append(abs(ours / best - 1) if np.isfinite(ours) and best > 0 else np.inf)
    return float(np.sort(shares)[:-1].mean())


def _unprobed(samples: Samples, settings: Settings) -> NDArray[np.bool_]:
    """Which of v merely follow the state, so that their effect cannot be told from the state's."""
    others = with_constant(np.hstack([samples.x, samples.u]))
    own = np.linalg.norm(samples.v - others @ regress(others, samples.v), axis=0)
    asked = settings.learning.probing * settings.v.spans * np.sqrt(min(len(samples), settings.learning.samples))
    return np.asarray(own < 0.1 * asked)


def _without_effect(predictor: Predictor) -> NDArray[np.bool_]:
    """Which of v have no effect that chance would not explain."""
    (n, _, m2), B2 = predictor.dynamics.sizes, predictor.dynamics.B2
    evidence = (B2 * np.linalg.solve(predictor.residual, B2)).sum(axis=0)
    return np.asarray(evidence < (n + 6 * np.sqrt(2 * n)) * predictor.uncertainty.diagonal()[-m2 - 1 : -1])


def _has_hidden_states(samples: Samples, gap: Array) -> bool:
    """Whether the gap lingers, or follows earlier inputs. Then it would pass for a lie."""
    rows, n = samples.rows_with_past(1), samples.sizes[0]
    if len(rows) < 10 * samples.z.shape[1]:
        return False
    now, before, power = gap[rows] - gap.mean(axis=0), gap[rows - 1] - gap.mean(axis=0), gap.var(axis=0)
    inputs = with_constant(np.hstack([samples.z[rows], samples.z[rows - 1, n:]]))
    unexplained = (now - inputs @ regress(inputs, now)).var(axis=0)
    return bool((((now * before).mean(axis=0) > 0.3 * power) | (unexplained < 0.7 * power)).any())


def _motion(predictor: Predictor, curvature: Curvature | None, recent: Samples, settings: Settings) -> Motion | None:
    B2, errors = predictor.dynamics.B2, predictor.errors(straightened(recent, curvature))
    weighted = np.linalg.solve(predictor.residual, B2).T
    information = weighted @ B2
    size = np.sqrt(information.diagonal())
    if not size.all() or np.linalg.cond(information / np.outer(size, size)) > 1e6:
        return None
    reader = np.linalg.solve(information, weighted)
    gap = errors @ reader.T
    if _has_hidden_states(recent, gap):
        return None
    floor = settings.detection.resolution * settings.v.spans
    bend = np.tensordot(reader, curvature.forms, axes=1) if curvature else None
    return Motion(reader, gap.mean(axis=0), np.sqrt(gap.var(axis=0) + floor**2), bend)


def _stopped_acting(samples: Samples) -> bool:
    """Whether the reported v, having moved the plant at first, no longer did so in the latest samples."""
    count, m2 = max(_LATEST, 6 * samples.z.shape[1]), samples.sizes[2]
    if len(samples) < 3 * count:
        return False

    def effect(rows: slice) -> tuple[Array, Array, Array]:
        """B2, the second moment of v's own variation, and the errors."""
        others = with_constant(np.hstack([samples.x[rows], samples.u[rows]]))
        both = np.hstack([samples.v[rows], samples.x_next[rows]])
        own, motion = np.split(both - others @ regress(others, both), [m2], axis=1)
        B2 = regress(own, motion)
        return B2.T, own.T @ own, motion - own @ B2

    late, moment, errors = effect(slice(-count, None))
    noise = errors.T @ errors / len(errors) + np.diag((1e-6 * samples.x.std(axis=0)) ** 2)
    for length in (count // 3, 2 * count):
        early, early_moment, _ = effect(slice(length))
        weighted = np.linalg.solve(noise, early @ moment)
        missing, evidence = np.sum(weighted * (early - late)), np.sum(weighted * early)
        by_chance = np.sqrt(evidence * (1 + np.trace(np.linalg.pinv(early_moment) @ moment)))
        if missing > max(0.7 * evidence, (6 + np.sqrt(early.size)) * by_chance):
            return True
    return False


def _straight_fit(samples: Samples) -> tuple[Curvature | None, Samples, Predictor]:
    curvature = fit_curvature(samples)
    samples = straightened(samples, curvature)
    return curvature, samples, fit_predictor(samples)


def _fit_at(rows: Array, sizes: tuple[int, int, int], point: Array) -> tuple[Curvature | None, Samples, Predictor]:
    """Fits all the samples, unless the load has changed since the probing.

    The inputs follow a load, so samples from under several would give wrong slopes. The slopes then come from the
    probed samples alone, and the plant's balance from the latest ones.
    """
    probed, everything = rows[rows[:, -1] == 1], as_samples(rows, sizes).about(point)
    if len(probed) > 5 * sum(sizes) and len(rows) - len(probed) >= _BLOCK:
        curvature, samples, predictor = _straight_fit(as_samples(probed, sizes).about(point))
        errors = predictor.errors(straightened(everything, curvature))
        means = np.array([block.mean(axis=0) for block in np.array_split(errors, len(errors) // _BLOCK)])
        shifts = (means * np.linalg.solve(predictor.residual, means.T).T).sum(axis=1)
        if shifts.max() > chdtri(sizes[0], 1e-6) * (1 / _BLOCK + 1 / len(probed)):
            samples = Straightened(samples, -errors[-2 * _BLOCK :].mean(axis=0))
            return curvature, samples, fit_predictor(samples)
    return _straight_fit(everything)


def learn_plant(rows: Array, settings: Settings, base: Base, settled_from: int, first: bool) -> Knowledge:
    """New knowledge, or an InputError that says which check it failed.

    Samples numbered from `settled_from` were taken at the base's operating point. The base's gain and
    point are kept where new ones would gain next to nothing.
    """
    samples, leader = as_samples(rows, settings.sizes), settings.leader
    if (unprobed := _unprobed(samples, settings)).any():
        name = settings.v.names[int(unprobed.argmax())]
        raise InputError(f"the PLC ignores the probing of {name}, so its effect on the plant cannot be learned")
    point, recent = base.point, rows[rows[:, 0] >= settled_from]
    curvature, local, predictor = _fit_at(rows, settings.sizes, point)
    if _without_effect(predictor).all():
        raise NoEffectError("the PLC's reported outputs have no measurable effect on the plant")
    if first and _stopped_acting(samples):
        return learn_without_plc(rows, settings, base, trust_v=False)
    # Each move brings the point, and with it the fitted slope, closer to a true rest.
    for _ in range(3):
        if (moved := operating_point(predictor.about(-point), settings, point)) is point:
            break
        point = moved
        curvature, local, predictor = _fit_at(rows, settings.sizes, point)
    learned = learn_team_with(predictor, local, leader, settings.cost.gamma, settings.learning.estimator)
    if not learned.report.converged:
        raise InputError(f"the Q-function did not converge in {learned.report.iterations} iterations")
    K = np.vstack([learned.K1, learned.K2])
    if (radius := spectral_radius(predictor.dynamics.step @ under_policy(K))) >= 1:
        raise InputError(f"the gain would leave the plant unstable (spectral radius {radius:.4f}); raise cost.gamma")
    if not (excess := _expected_excess(predictor, settings, K)) <= _MAX_EXCESS:
        raise InputError("the samples leave the gain too uncertain; more samples or stronger probing will help")

    strategy = Strategy.undefended(learned.K1, learned.K2)
    if not first and point is base.point:
        base_gain = np.vstack([base.strategy.K1, base.strategy.K2])
        old, new = (_mean_cost(predictor.dynamics, leader, predictor.residual, k) for k in (base_gain, K))
        strategy = base.strategy if abs(old - new) < _WORTH_ADOPTING * new else strategy
    motion = None
    if point is base.point and len(recent) >= min(MOTION_SAMPLES, settings.learning.samples):
        motion = _motion(predictor, curvature, as_samples(recent, settings.sizes).about(point), settings)
    knowledge = Knowledge(point, predictor, strategy, learned.report, excess, motion)
    return replace(knowledge, honest_cost=knowledge.honest(leader).cost)


def learn_without_plc(rows: Array, settings: Settings, base: Base, trust_v: bool) -> Knowledge:
    """Enough to compensate with, where the PLC does not help: its law is folded into the plant."""
    samples, (n, m1, m2) = as_samples(rows, settings.sizes), settings.sizes
    without = np.zeros(n + m1 + m2, dtype=bool)
    without[n + m1 :] = _unprobed(samples, settings) if trust_v else True
    predictor = fit_predictor(samples, without).about(base.point)
    return Knowledge(base.point, predictor, base.strategy, None, np.inf, None)

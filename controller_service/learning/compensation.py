"""Against a PLC that does not respond: the leader's best response to its observed habits, and a replay.

The replay runs a window's own disturbances through the predictor under another strategy. Comparing strategies
on the same disturbances is far steadier than comparing the costs of different windows.
"""

from dataclasses import dataclass, replace

import numpy as np

from controller_service.game.linalg import greedy_gain, spectral_radius
from controller_service.game.model import Cost, Dynamics, Strategy
from controller_service.game.team import optimal_gain
from controller_service.learning.plc_law import Window
from controller_service.learning.samples import regress, with_constant
from controller_service.support.arrays import Array

_LONG_RUN = 0.999
"""Damage is a long-run mean, so compensation all but ignores the configured discount."""


@dataclass(frozen=True, eq=False)
class Habit:
    """d = D x + constant + lags · [d one cycle ago; two cycles ago; …]: covers bias, drift and oscillation."""

    D: Array
    constant: Array
    lags: Array


def fit_habit(window: Window, floor: Array) -> Habit:
    """The simplest habit that explains the window, by the Bayesian information criterion."""
    (count, n), m2 = window.x.shape, window.d.shape[1]
    deepest = 6 if count >= 4 * (n + 6 * m2) else 0
    rows = np.arange(deepest, count)
    best: tuple[float, Habit] | None = None
    for depth in (depth for depth in (0, 1, 2, 4, 6) if depth <= deepest):
        for states in (0, n):
            past = [window.d[rows - lag] for lag in range(1, depth + 1)]
            regressors = with_constant(np.hstack([window.x[rows, :states], *past]))
            fit = regress(regressors, window.d[rows], rcond=1e-7)
            variance = ((window.d[rows] - regressors @ fit) ** 2).mean(axis=0) + floor**2
            score = len(rows) * np.log(variance).sum() + fit.size * np.log(len(rows))
            if best is None or score < best[0]:
                D = fit[:n].T if states else np.zeros((m2, n))
                best = score, Habit(D, fit[-1], fit[states:-1].T)
    assert best is not None
    return best[1]


def _shift_register(habit: Habit) -> tuple[Array, Array]:
    m2, memory = habit.lags.shape
    return np.eye(memory, k=-m2), np.eye(memory, m2)


def compensate(dynamics: Dynamics, drift: Array, leader: Cost, base: Strategy, habit: Habit, delay: int) -> Strategy:
    """The leader's best response to the habit. `drift` is the predictor's constant; z holds the past d.

    Raises LinAlgError where the leader's inputs cannot stabilise the plant against this PLC.
    """
    (n, m1, m2), (F, L) = dynamics.sizes, _shift_register(habit)
    memory = len(F)
    # A fitted trend or sinusoid can seem to grow; no input could stop that, so it is held at constant size.
    growth = max(1.0, spectral_radius(F + L @ habit.lags))
    lags = habit.lags / growth ** (1 + np.arange(memory) // m2)
    edges = np.cumsum([n, memory, 1, m2])
    x, z, one, surprise, u = np.split(np.eye(n + memory + 1 + m2 + m1), edges)
    d = habit.D @ x + lags @ z + np.outer(habit.constant, one) + surprise
    signals = np.vstack([x, u, d - base.K2 @ x])
    step = np.vstack([dynamics.step @ signals + np.outer(drift, one), F @ z + L @ d, one, 0 * surprise])
    cost = signals.T @ leader.matrix @ signals
    P = optimal_gain(step, cost, _LONG_RUN)[1]
    K = greedy_gain(cost + _LONG_RUN * step.T @ P @ step, len(step))
    on_x, on_z, on_one, M = np.split(-K, edges[:3], axis=1)
    M = 0 * M if delay else M
    offset = on_one[:, 0] - M @ habit.constant
    return replace(base, K1=M @ habit.D - on_x, M=M, F=F, L=L, C=on_z - M @ lags, offset=offset)


def blend(base: Strategy, compensation: Strategy, share: float) -> Strategy:
    """Part of the way from no defence to the compensation."""
    K1 = base.K1 + share * (compensation.K1 - base.K1)
    return replace(
        compensation, K1=K1, M=share * compensation.M, C=share * compensation.C, offset=share * compensation.offset
    )


@dataclass(frozen=True, eq=False)
class Replay:
    """A window, ready to be run again under other strategies."""

    dynamics: Dynamics
    leader: Cost
    K2: Array
    window: Window
    low: Array
    high: Array
    """Limits on [u; v], in deviations."""

    def cost(self, signals: Array) -> float:
        """The mean stage cost of rows [x, u, v], once the shared start has worn off."""
        settled = signals[len(signals) // 3 :]
        return float(np.nan_to_num(((settled @ self.leader.matrix) * settled).sum(axis=1).mean(), nan=np.inf))

    @property
    def measured(self) -> Array:
        """What happened: rows [x, u, v]."""
        window = self.window
        return np.hstack([window.x, window.u, window.d - window.x @ self.K2.T])

    def run(self, strategy: Strategy, habit: Habit | None) -> Array:
        """What would have happened under the strategy, with this PLC or, for no habit, an honest one."""
        window, measured, m1 = self.window, self.measured, self.dynamics.m1
        signals, x = measured.copy(), window.x[0]
        z = np.linalg.solve(np.eye(strategy.memory) - strategy.F, strategy.L @ window.d[0])
        change = np.zeros(habit.lags.shape[1] if habit else 0)
        with np.errstate(over="ignore", invalid="ignore"):
            for k in range(len(window)):
                if habit:
                    moved = habit.D @ (x - window.x[k]) + habit.lags @ change
                    change = np.concatenate([moved, change])[: len(change)]
                wanted = (window.d[k] + moved if habit else 0) - self.K2 @ x
                v = np.clip(wanted, self.low[m1:], self.high[m1:])
                d = v + self.K2 @ x
                u = strategy.offset - strategy.K1 @ x + strategy.M @ d + strategy.C @ z
                signals[k] = np.concatenate([x, np.clip(u, self.low[:m1], self.high[:m1]), v])
                z = strategy.F @ z + strategy.L @ d
                if k + 1 < len(window):
                    x = window.x[k + 1] + self.dynamics.step @ (signals[k] - measured[k])
        return signals

"""EM for the penalised likelihood, from many starts and on many series at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opscale._typing import Array, Seed
from opscale.estimation.resampling import seed_sequence
from opscale.regimes.filter import Inference, Parameters, infer, stationary
from opscale.regimes.prior import Prior

FLOOR = 1e-12  # the least transition probability, which keeps the chain irreducible
COLLAPSED = 1e-8  # of the series' variance
_CELLS = 50_000  # periods times runs in one batch
_TOLERANCE, _PATIENCE, _MOST = 1e-4, 15, 120  # the least improvement, and two counts of iterations


@dataclass(frozen=True)
class Runs:
    """Where each run of EM ended, with its objective after each iteration.

    A run whose variance collapsed ends at minus infinity.
    """

    theta: Parameters
    objective: Array
    history: list[Array]


@dataclass(frozen=True)
class Search:
    """The settings of a multi-start search, which fits one series or many in the same way."""

    regimes: int
    prior: Prior
    standardize: bool
    starts: int
    seed: Seed

    def standardised(self, values: Array) -> tuple[Array, Array, Array]:
        """Series of shape (periods, series) as the prior sees them, with their centre and unit."""
        centre, unit = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        if not self.standardize:
            centre, unit = np.zeros_like(centre), np.ones_like(unit)
        return (values - centre) / unit, centre, unit

    def runs(self, y: Array) -> Runs:
        """EM from every start on each series."""
        rng = np.random.default_rng(seed_sequence(self.seed))
        return run_em(y, draw_starts(y, self.regimes, self.starts, rng), self.prior)


def penalty(theta: Parameters, prior: Prior) -> Array:
    """The prior's penalty on the log-likelihood."""
    pull = (prior.nu * theta.means**2 / 2 + prior.beta) / theta.variances
    return (pull + prior.alpha * np.log(theta.variances)).sum(axis=0)


def moments(y: Array, probabilities: Array, prior: Prior) -> tuple[Array, Array]:
    """The M-step for the means and variances."""
    probabilities, y = probabilities * ~np.isnan(y), np.nan_to_num(y)
    counts = probabilities.sum(axis=1)
    means = (probabilities * y).sum(axis=1) / (prior.nu + counts)
    squares = (probabilities * (y - means[:, None]) ** 2).sum(axis=1) + prior.nu * means**2
    return means, (2 * prior.beta + squares) / (2 * prior.alpha + counts)


def transition_gradient(transition: Array, state: Inference) -> Array:
    """The gradient of EM's Q function in each log transition probability, up to a row constant.

    To the expected transition counts it adds the effect through the initial distribution.
    """
    shares = stationary(transition)
    system = (np.eye(len(shares))[..., None] - transition + shares).transpose(2, 0, 1)
    wanted = (state.smoothed[:, 0] / shares).T[..., None]
    adjoint = np.linalg.solve(system, wanted)[..., 0].T
    return state.moves + transition * shares[:, None] * (adjoint - adjoint.min(axis=0))


def _transition_step(transition: Array, state: Inference) -> Array:
    """A generalised M-step for the transition matrix, with step halving."""

    def expected(p: Array) -> Array:
        first = (state.smoothed[:, 0] * np.log(stationary(p))).sum(axis=0)
        return first + (state.moves * np.log(p)).sum(axis=(0, 1))

    least = expected(transition)
    trial = transition_gradient(transition, state) + 1e-300
    trial = np.maximum(trial / trial.sum(axis=1, keepdims=True), FLOOR)
    trial /= trial.sum(axis=1, keepdims=True)
    for _ in range(8):
        worse = ~(expected(trial) >= least - 1e-13)
        if not worse.any():
            return trial
        trial = np.where(worse, (trial + transition) / 2, trial)
    return np.where(worse, transition, trial)


def draw_starts(y: Array, regimes: int, count: int, rng: np.random.Generator) -> Parameters:
    """``count`` starts for each series of shape (periods, series), placed by its own quantiles."""
    levels = np.sort(rng.random((regimes, count)), axis=0)
    widths = np.exp(rng.uniform(-3, 0, (regimes, count)))
    stay = 1 - 0.9 * rng.uniform(0.15, 1, (regimes, count)) ** 2
    # The first start is the plain guess: persistent regimes that share the periods evenly.
    levels[:, 0], widths[:, 0], stay[:, 0] = (np.arange(regimes) + 0.5) / regimes, 1 / regimes, 0.9
    same = np.eye(regimes, dtype=bool)[..., None]
    transition = np.where(same, stay[:, None], (1 - stay[:, None]) / (regimes - 1))
    means = np.nanquantile(y, levels, axis=0).transpose(0, 2, 1)
    variances = np.nanvar(y, axis=0)[:, None] * widths[:, None]
    return Parameters(
        means.reshape(regimes, -1), variances.reshape(regimes, -1), np.tile(transition, y.shape[1])
    )


def run_em(y: Array, starts: Parameters, prior: Prior) -> Runs:
    """Run EM from each start. ``y`` has shape (periods, series), and each series' starts adjoin."""
    total = starts.means.shape[1]
    series = np.arange(total) // (total // y.shape[1])
    theta = Parameters(*(part.copy() for part in starts))
    least = COLLAPSED * np.nanvar(y, axis=0)[series]
    paths, lengths = np.full((_MOST + 1, total), -np.inf), np.zeros(total, dtype=int)
    sound, ended = np.ones(total, dtype=bool), np.full(y.shape[1], -np.inf)
    for live in np.array_split(np.arange(total), min(total, -(-total * len(y) // _CELLS))):
        for step in range(_MOST + 1):
            current, rows = theta.take(live), y[:, series[live]]
            state = infer(rows, current)
            paths[step, live], lengths[live] = state.llf - penalty(current, prior), step + 1
            improvement = paths[step, live] - (paths[step - 1, live] if step else -np.inf)
            going = improvement > _TOLERANCE
            if step >= _PATIENCE:
                # A run stops if at its present rate it could never reach one that has ended.
                going &= paths[step, live] + improvement * (_MOST - step) > ended[series[live]]
            if step == _MOST or not going.any():
                break
            with np.errstate(divide="ignore", invalid="ignore"):  # a regime may have emptied
                means, variances = moments(rows, state.smoothed, prior)
            sound[live] = (variances > least[live]).all(axis=0)
            done = live[sound[live] & ~going]
            np.maximum.at(ended, series[done], paths[step, done])
            going &= sound[live]
            updated = means, variances, _transition_step(current.transition, state)
            live = live[going]
            for part, values in zip(theta, updated, strict=True):
                part[..., live] = values[..., going]
            if not len(live):
                break
    objective = np.where(sound, paths[lengths - 1, np.arange(total)], -np.inf)
    return Runs(theta, objective, [paths[:n, i] for i, n in enumerate(lengths)])

"""EM for the penalised likelihood, from many starts and on many series at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from opscale._typing import Array
from opscale.regimes.filter import Inference, Parameters, infer, stationary
from opscale.regimes.prior import Prior

FLOOR = 1e-12  # the least chance of a move, which keeps every regime within reach
COLLAPSED = 1e-8  # of the series' variance
_CELLS = 50_000  # periods times climbs in one batch
_TOLERANCE, _PATIENCE, _MOST = 1e-4, 15, 120  # the least gain, and two counts of iterations


@dataclass(frozen=True)
class Climbs:
    """Where each climb ended, with its objective after each iteration.

    A climb whose variance collapsed ends at minus infinity.
    """

    theta: Parameters
    objective: Array
    history: list[Array]


def penalty(theta: Parameters, prior: Prior) -> Array:
    """What the prior takes from the log-likelihood."""
    pull = (prior.nu * theta.means**2 / 2 + prior.beta) / theta.variances
    return (pull + prior.alpha * np.log(theta.variances)).sum(axis=0)


def moments(y: Array, chances: Array, prior: Prior) -> tuple[Array, Array]:
    """The means and variances that maximise the expected objective."""
    chances, y = chances * ~np.isnan(y), np.nan_to_num(y)
    counts = chances.sum(axis=1)
    means = (chances * y).sum(axis=1) / (prior.nu + counts)
    squares = (chances * (y - means[:, None]) ** 2).sum(axis=1) + prior.nu * means**2
    return means, (2 * prior.beta + squares) / (2 * prior.alpha + counts)


def credits(transition: Array, state: Inference) -> Array:
    """The expected objective's slope in the log of each chance, up to what keeps rows at 1.

    To the expected moves it adds the effect through the first period's stationary distribution.
    """
    shares = stationary(transition)
    system = (np.eye(len(shares))[..., None] - transition + shares).transpose(2, 0, 1)
    wanted = (state.smoothed[:, 0] / shares).T[..., None]
    gain = np.linalg.solve(system, wanted)[..., 0].T
    return state.moves + transition * shares[:, None] * (gain - gain.min(axis=0))


def _transition_step(transition: Array, state: Inference) -> Array:
    """Raise the expected objective numerically, by steps that stay between 0 and 1."""

    def expected(p: Array) -> Array:
        first = (state.smoothed[:, 0] * np.log(stationary(p))).sum(axis=0)
        return first + (state.moves * np.log(p)).sum(axis=(0, 1))

    least = expected(transition)
    trial = credits(transition, state) + 1e-300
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


def climb(y: Array, starts: Parameters, prior: Prior) -> Climbs:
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
            gain = paths[step, live] - (paths[step - 1, live] if step else -np.inf)
            going = gain > _TOLERANCE
            if step >= _PATIENCE:
                # A climb stops if at its present pace it could never reach one that has ended.
                going &= paths[step, live] + gain * (_MOST - step) > ended[series[live]]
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
    return Climbs(theta, objective, [paths[:n, i] for i, n in enumerate(lengths)])

"""The severity's specifications at their posterior modes, and the choice among them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from opscale._typing import Array
from opscale.estimation.covariance import CovarianceSpec
from opscale.scaling.hierarchical.penalised import Mode, Penalty
from opscale.scaling.hierarchical.severity import Losses, Specification
from opscale.scaling.reporting_curve import log_curve

CURVE_STATISTIC = 2.0  # twice the penalised log-likelihood that a reporting curve must add
CLEAR_CURVE = 10.0  # a statistic that chance does not give
_CHI2_95, _CHI2_99 = 3.84, 6.63
_FAMILIES = ["gengamma", "loglogistic"]
_FREE_LEVELS = 2.0  # a standard deviation that leaves a category's levels nearly unpooled
_QUADRATURE_ERROR = 0.05  # of the log-likelihood


@dataclass(frozen=True, eq=False)
class Candidate:
    """A specification at its posterior mode.

    ``free`` is the mode with unpooled categories, from which a reporting curve takes its spread.
    """

    specification: Specification
    losses: Losses
    mode: Mode
    free: Mode | None = None

    @property
    def curve(self) -> tuple[float, ...]:
        """The reporting curve's midpoint and log spread, or nothing."""
        if not self.specification.estimated:
            return self.specification.curve
        end = len(self.mode.x) - (self.losses.banks is not None)
        return tuple(self.mode.values[end - 2 : end])

    @property
    def reported_share(self) -> float:
        """The share of the losses above the threshold that it says were reported."""
        return self.losses.reported_share(self.curve)

    @property
    def score(self) -> float:
        """The penalised log-likelihood by which a curve is judged.

        A curve inflates every effect. Where banks do not differ, the far tail of the normal prior
        of their spread would count that as evidence, so here the prior is flat beyond its 99%
        interval.
        """
        priors = (one for one in self.mode.penalties if one.name == "bank")
        square = sum(float((p.rows[0] @ self.mode.values - p.mean) / p.sd) ** 2 for p in priors)
        return self.mode.unpooled + max(square - _CHI2_99, 0) / 2

    @property
    def levels_off(self) -> bool:
        """Whether the curve reports nearly all of the largest losses.

        One that still rises there is an exponential tilt, which only shifts a lognormal. The data
        then cannot say how many losses are missing.
        """
        largest = np.quantile(self.losses.y, 0.99)
        return bool(log_curve(np.array([largest]), *self.curve)[0] > np.log(0.9))

    def covariance(self, errors: CovarianceSpec) -> Array:
        """The covariance of the coefficients."""
        covariance = self.mode.covariance(errors.kind, errors.clusters)
        if self.free is None:
            return covariance
        free, row = self.free.covariance(errors.kind, errors.clusters), _mean_spread(self.losses)
        along = free[:, : len(row)] @ row
        return covariance + np.outer(along, along) / (along[: len(row)] @ row)


def _mean_spread(losses: Losses) -> Array:
    """The mean log spread, as a combination of the coefficients."""
    mean = np.linalg.solve(losses.spread.to_coefficients.T, losses.spread.basis.mean(axis=0))
    return np.r_[np.zeros(losses.location.basis.shape[1]), mean]


def _without_banks(losses: Losses, specification: Specification, rounds: int) -> Mode:
    start, pooled = losses.least_squares(), replace(losses, banks=None)
    if specification.shaped:
        # Far from the mode a free shape wanders, and the lognormal's steps are cheaper too.
        normal = pooled.maximise(Specification("lognormal", curve=specification.curve), start, 0, 1)
        start = np.r_[normal.values if normal.converged else start, 0.0]
    starts, sd = [start], np.std(losses.y)
    if specification.estimated:
        starts = [
            np.r_[start, np.quantile(losses.y, level), np.log(width * sd)]
            for level, width in ((0.4, 0.5), (0.9, 0.8))
        ]
    modes = [pooled.maximise(specification, one, rounds) for one in starts]
    return max(modes, key=lambda mode: (mode.converged, round(mode.log_posterior, 2)))


def _maximised(losses: Losses, specification: Specification, rounds: int) -> Candidate:
    """Maximise without bank effects first, which is quick, and then with enough nodes."""
    mode = _without_banks(losses, specification, rounds if losses.banks is None else 0)
    if losses.banks is None:
        return Candidate(specification, losses, mode)
    mode = losses.maximise(specification, np.r_[mode.values, -1.0], rounds)
    for nodes in (25, 61):
        # Only a wide distribution of bank effects leaves a bank's posterior far from normal.
        finer = replace(losses, nodes=nodes)
        if not np.isfinite(mode.log_posterior) or (mode.converged and mode.x[-1] < -0.5):
            break
        with np.errstate(all="ignore"):
            error = finer.likelihood(specification)(mode.x)[0] - mode.llf
        if abs(error) < _QUADRATURE_ERROR or (nodes > 25 and not mode.converged):
            break
        losses, mode = finer, finer.maximise(specification, mode.values, rounds)
    return Candidate(specification, losses, mode)


def fit_candidate(losses: Losses, specification: Specification) -> Candidate:
    """The posterior mode of one specification.

    A reporting curve trades off against the spread along a long ridge, on which every effect
    grows with the spread. Pooled categories would pull the mode down that ridge, so the spread is
    estimated with the categories free, and held while they are pooled.
    """
    pooled = [one.name for one in losses.penalties if one.pooled]
    if not (specification.estimated and pooled):
        return _maximised(losses, specification, 2)
    free = _maximised(losses.with_variances(dict.fromkeys(pooled, _FREE_LEVELS)), specification, 0)
    if not free.mode.converged:
        return free
    row = _mean_spread(losses)
    hold = Penalty("held", row[None], float(row @ free.mode.values[: len(row)]), 1e-3)
    held = replace(free.losses, penalties=(*free.losses.penalties, hold))
    mode = held.maximise(specification, free.mode.values, 2)
    return Candidate(specification, free.losses, mode, free.mode)


@dataclass(frozen=True)
class Choice:
    """The candidates, the best one without an estimated curve, and the one that is used.

    ``statistic`` is twice the penalised log-likelihood that an estimated curve adds.
    ``competing`` is a curve that was not used, but explains the losses' shape about as well.
    """

    candidates: list[Candidate]
    plain: Candidate
    chosen: Candidate
    statistic: float = np.nan
    competing: Candidate | None = None

    def covariance(self, errors: CovarianceSpec) -> Array:
        """The chosen covariance, widened for a competing model (Buckland and others, 1997)."""
        covariance = self.chosen.covariance(errors)
        if self.competing is None:
            return covariance
        # Only the slopes mean the same in both, so the mean location stays as certain as it was.
        block = self.chosen.losses.location
        k, constant = block.basis.shape[1], block.basis.mean(axis=0)
        slopes = block.to_coefficients @ (np.eye(k) - np.outer(constant, constant))
        slopes = slopes @ np.linalg.inv(block.to_coefficients)
        gap = self.competing.mode.values[:k] - self.chosen.mode.values[:k]
        squares = np.outer(gap, gap) + self.competing.covariance(errors)[:k, :k]
        covariance[:k, :k] += special.expit(self.statistic / 2) * slopes @ squares @ slopes.T
        return covariance


def _heavier_than_lognormal(candidate: Candidate) -> bool:
    """Whether a generalised gamma's Q is significantly below 0."""
    if not candidate.specification.shaped:
        return False
    at = -1 - (candidate.losses.banks is not None)
    variance = candidate.mode.covariance("classical")[at, at]
    return bool(candidate.mode.values[at] < -np.sqrt(_CHI2_95 * variance))


def choose(
    losses: Losses,
    family: str,
    reporting: bool | str | tuple[float, ...],
    least_reported: float,
) -> Choice:
    """Choose a family by its marginal likelihood, and then whether to estimate a curve."""
    curve = tuple(np.log(reporting).tolist()) if isinstance(reporting, tuple) else ()
    # A shape can imitate a reporting curve, so an estimated curve goes with the lognormal.
    families, curved = ([family], family) if family != "auto" else (_FAMILIES, "lognormal")
    candidates = [fit_candidate(losses, Specification(name, curve=curve)) for name in families]
    plain = max(candidates, key=lambda c: (c.mode.converged, c.mode.evidence))
    if curve or not reporting:
        return Choice(candidates, plain, plain)
    biased = fit_candidate(losses, Specification(curved, estimated=True))
    statistic = 2 * (biased.score - max(c.score for c in (candidates[0], plain)))
    credible = biased.mode.converged and biased.reported_share >= least_reported
    credible = credible and (biased.levels_off or statistic > CLEAR_CURVE)
    # The margin guards a lognormal sample against a chance curve. Once the lognormal is rejected,
    # a heavier tail and a curve are two explanations of one fact, and neither has precedence.
    rejected = family == "auto" and _heavier_than_lognormal(candidates[0])
    if reporting is True or (credible and statistic > (0 if rejected else CURVE_STATISTIC)):
        return Choice([*candidates, biased], plain, biased, statistic)
    close = rejected and credible and statistic > -_CHI2_95
    return Choice([*candidates, biased], plain, plain, statistic, biased if close else None)

"""Maximum a posteriori estimation under normal priors, some with an estimated variance."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.estimation.design import Design
from opscale.estimation.likelihood import Likelihood
from opscale.estimation.optimiser import maximise
from opscale.scaling.hierarchical.priors import Normal, Priors

_MOST_CALLS = 90  # steps and evaluations together: a proper posterior needs far fewer
_PRIOR_LEVELS = 2.0  # the weight of the prior's own standard deviation of a category


@dataclass(frozen=True, eq=False)
class Penalty:
    """A normal prior on ``rows @ coefficients``. A ``pooled`` one estimates its variance."""

    name: str
    rows: Array
    mean: float
    sd: float
    pooled: float = 0.0

    def placed(self, start: int, size: int) -> Penalty:
        """The same prior on coefficients that begin at ``start`` among ``size``."""
        after = size - start - self.rows.shape[1]
        return replace(self, rows=np.pad(self.rows, ((0, 0), (start, after))))


def penalty(
    name: str, row: Array | Sequence[float], prior: Normal, shift: float = 0
) -> list[Penalty]:
    """The prior on one combination of coefficients, if there is one."""
    return [] if prior is None else [Penalty(name, np.atleast_2d(row), prior[0] + shift, prior[1])]


def size_gradients(design: Design, table: pd.DataFrame) -> dict[str, Array]:
    """The mean elasticity to each logged column, as a combination of the design's terms."""
    found = {}
    for name in (c for c in design.columns if c in design.parsed.logged):
        if [term for term in design.terms if name in term] == [f"log({name})"]:
            found[name] = 1.0 * (np.array(design.terms) == f"log({name})")
        elif (values := table[name].to_numpy(float)).min() > 0 and np.ptp(values):
            low, high = (np.clip(values * f, values.min(), values.max()) for f in (0.999, 1.001))
            below, above = (design.matrix(table.assign(**{name: v})) for v in (low, high))
            found[name] = np.mean((above - below) / np.log(high / low)[:, None], axis=0)
    return found


def design_penalties(
    design: Design, matrix: Array, sizes: dict[str, Array], elasticity: Normal, priors: Priors
) -> list[Penalty]:
    """Priors on a design's elasticities, its categories and its other covariates."""
    found, unit = [], np.eye(len(design.terms))
    for name, gradient in sizes.items():
        shared = elasticity and (elasticity[0] / len(sizes), elasticity[1])
        found += penalty(f"elasticity of {name}", gradient, shared)
    groups: dict[tuple[str, ...], list[tuple[int, dict[str, str]]]] = {}
    for i, term in enumerate(design.terms):
        factors, levels = _factors(term, design)
        spread = matrix[:, i].std()
        if levels and all(f in levels or f.startswith("log(") for f in factors):
            groups.setdefault(factors, []).append((i, levels))
        elif spread > 0 and not any(g[i] for g in sizes.values()):
            found += penalty(term, unit[i] * spread, priors.covariate)
    for factors, members in groups.items() if priors.category else ():
        rows = unit[[i for i, _ in members]]
        # Beside slopes by level, a level's effect is taken at the mean size, in any currency.
        for other, slopes in groups.items():
            extra = [f for f in other if f not in factors]
            if len(other) == len(factors) + 1 and len(extra) == 1 and extra[0] in design.terms:
                centre = matrix[:, design.terms.index(extra[0])].mean()
                for row, (_, levels) in zip(rows, members, strict=True):
                    row[[j for j, own in slopes if own == levels]] = centre
        sd = priors.category[1] if priors.category else 1.0
        found.append(Penalty(":".join(factors), _centring(members, design) @ rows, 0.0, sd, sd))
    return found


def _factors(term: str, design: Design) -> tuple[tuple[str, ...], dict[str, str]]:
    """The factors of a design's column, and the level of each that is categorical."""
    levels = {}
    for factor, known in design.levels.items():
        for level in sorted(map(str, known), key=len, reverse=True):
            label = rf"(?<![^:]){re.escape(factor)}\[(?:T\.)?{re.escape(level)}\](?![^:])"
            term, found = re.subn(label, factor.replace("\\", r"\\"), term)
            if found:
                levels[factor] = level
    return tuple(term.split(":")), levels


def _centring(members: list[tuple[int, dict[str, str]]], design: Design) -> Array:
    """Contrasts that measure effects about their mean, whichever level is the reference."""
    precision = np.ones((len(members),) * 2)
    for factor in members[0][1]:
        levels = np.array([own[factor] for _, own in members])
        precision *= (levels[:, None] == levels) - 1 / len(design.levels[factor])
    sizes, axes = np.linalg.eigh(precision)
    return (axes * np.sqrt(np.abs(sizes)))[:, sizes > 1e-9].T


@dataclass(frozen=True, eq=False)
class Mode:
    """The posterior mode, in the likelihood's own coordinates, and the curvature there."""

    likelihood: Likelihood
    penalties: tuple[Penalty, ...]
    x: Array
    log_posterior: float
    information: Array
    converged: bool

    @property
    def values(self) -> Array:
        """The coefficients."""
        return self.likelihood.to_coefficients @ self.x

    @property
    def llf(self) -> float:
        """The log-likelihood without the priors."""
        return self.log_posterior - _Prior(self.penalties, self.likelihood)(self.x)[0]

    @property
    def unpooled(self) -> float:
        """The log posterior without the priors of the categories, whose variances differ by fit."""
        pooled = _Prior([p for p in self.penalties if p.pooled], self.likelihood)
        return self.log_posterior - pooled(self.x)[0]

    @property
    def evidence(self) -> float:
        """The log marginal likelihood by Laplace's method, up to a constant of the flat priors."""
        if not np.isfinite(self.information).all():
            return -np.inf
        sign, volume = np.linalg.slogdet(self.information / (2 * np.pi))
        scales = sum(len(p.rows) * np.log(2 * np.pi * p.sd**2) for p in self.penalties)
        return float(self.log_posterior - (volume + scales) / 2) if sign > 0 else -np.inf

    def covariance(self, kind: str, clusters: Array | None = None) -> Array:
        """The posterior covariance of the coefficients, or a sandwich that is never below it.

        With few banks a sandwich is too small in some directions, and with two it is singular.
        """
        curvature, axes = np.linalg.eigh(np.nan_to_num(self.information))
        if not curvature.min() > 0:
            return np.full_like(self.information, np.nan)
        root = axes / np.sqrt(curvature)
        if kind != "classical":
            scores = self.likelihood.scores(self.x) @ root
            if clusters is not None and len(clusters) == len(scores):
                scores = np.column_stack([np.bincount(clusters, column) for column in scores.T])
            scores = scores - scores.mean(axis=0)
            prior = _Prior(self.penalties, self.likelihood).rows @ root
            middle = scores.T @ scores * len(scores) / max(len(scores) - 1, 1) + prior.T @ prior
            ratios, turn = np.linalg.eigh(middle)
            root = root @ turn * np.sqrt(np.maximum(ratios, 1))
        root = self.likelihood.to_coefficients @ root
        return root @ root.T


class _Prior:
    """The log prior density in a likelihood's coordinates."""

    def __init__(self, penalties: Iterable[Penalty], likelihood: Likelihood) -> None:
        rows, means = [np.empty((0, likelihood.size))], [np.empty(0)]
        for one in penalties:
            rows.append(one.rows / one.sd)
            means.append(np.full(len(one.rows), one.mean / one.sd))
        self.rows, self.means = np.vstack(rows) @ likelihood.to_coefficients, np.concatenate(means)

    def __call__(self, x: Array) -> tuple[float, Array, Array]:
        gap = self.rows @ x - self.means
        return -float(gap @ gap) / 2, -gap @ self.rows, -self.rows.T @ self.rows


def find_mode(
    likelihood: Likelihood,
    penalties: Sequence[Penalty],
    start: Array,
    *,
    rounds: int = 0,
    tolerance: float = 0.0,
) -> Mode:
    """Maximise the posterior from given coefficients, with ``rounds`` updates of variances."""
    prior, calls = _Prior(penalties, likelihood), count()

    def objective(x: Array) -> tuple[float, Array, Array]:
        next(calls)
        (a, b, c), (d, e, f) = likelihood(x), prior(x)
        return a + d, b + e, c + f

    found = maximise(
        objective,
        likelihood.point(start),
        noise=1e-4,
        tolerance=tolerance,
        give_up=lambda _: next(calls) > _MOST_CALLS,
    )
    mode = Mode(likelihood, tuple(penalties), found.x, found.value, -found.hessian, found.converged)
    if rounds and found.converged:
        updated, x = _pooled(mode)
        if any(abs(np.log(a.sd / b.sd)) > 0.02 for a, b in zip(updated, penalties, strict=True)):
            return find_mode(likelihood, updated, likelihood.to_coefficients @ x, rounds=rounds - 1)
    return mode


def _pooled(mode: Mode) -> tuple[list[Penalty], Array]:
    """Each category's variance by EM, on the likelihood's quadratic approximation at the mode."""
    penalties, x, back = list(mode.penalties), mode.x, mode.likelihood.to_coefficients
    _, slope, curve = _Prior(penalties, mode.likelihood)(mode.x)
    for _ in range(20 * any(p.pooled for p in penalties)):
        _, new_slope, new_curve = _Prior(penalties, mode.likelihood)(mode.x)
        information = mode.information + curve - new_curve
        if np.linalg.eigvalsh(information).min() <= 0:
            break
        covariance = np.linalg.inv(information)
        x = mode.x + covariance @ (new_slope - slope)
        for i, one in ((i, p) for i, p in enumerate(penalties) if p.pooled):
            rows = one.rows @ back
            squares = np.sum(np.square(rows @ x)) + np.trace(rows @ covariance @ rows.T)
            squares += _PRIOR_LEVELS * one.pooled**2
            penalties[i] = replace(one, sd=float(np.sqrt(squares / (len(rows) + _PRIOR_LEVELS))))
    return penalties, x

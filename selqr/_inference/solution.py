"""Assembles a model's parts. Only here is it asked whether rows are censored, absorbed or instrumented."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from selqr._calibration.choose import Resampler
from selqr._calibration.hypothesis import Hypothesis
from selqr._estimation.censoring import estimate_censored
from selqr._estimation.estimate import Estimate, estimate_from
from selqr._estimation.half_panel import Halves, choose_halves, half_panel_correction
from selqr._estimation.local_fit import LocalFit
from selqr._estimation.sandwich import Sandwich
from selqr._instruments.estimate import estimate_instrumented
from selqr._instruments.path import InstrumentedPath
from selqr._instruments.restricted import Instrumented
from selqr._instruments.scan import search_grid
from selqr._moments.rows import Rows
from selqr._numerics.arrays import Array, product
from selqr._numerics.kernels import EPANECHNIKOV, Kernel
from selqr._numerics.spacing import hall_sheather
from selqr._search.near_rows import NearRows
from selqr._search.path import CensoredPath, ConvexPath, LinearPath, Path
from selqr._search.profile import bootstrap_profile
from selqr._search.statistics import CensoredProjection, Profile, Projection, Statistic, TiedProjection
from selqr._tuning import CORRECTED_WIDENING
from selqr._units.base import Units
from selqr._units.clusters import Clusters
from selqr._units.rows import IndependentRows

# With this many rows in the Jacobian's window, in all and for each column, it is good to about 3%.
LINEAR_ROWS, _LINEAR_ROWS_A_COLUMN = 1500, 50


class Settings(NamedTuple):
    """``bandwidth=None`` chooses it. `gated` takes censoring limits as in Whang's equation 37.

    `density_bandwidth` is for unconditional effects.
    """

    q: float
    bandwidth: float | None = None
    kernel: Kernel = EPANECHNIKOV
    efficient: bool = False
    gated: bool = False
    bias_correction: bool = True
    density_bandwidth: float | None = None


class Paths(NamedTuple):
    """Each takes the bases of some hypotheses: for selqr's own statistic, the papers', and none at all.

    So many hypotheses are best solved `at_once`.
    """

    default: Callable[[Array], Path]
    named: Callable[[Array], Path]
    bare: Callable[[Array], Path]
    at_once: int = 32


@dataclass(eq=False)
class Solution:
    """The caller's coefficients are ``params + transform @ point``, for a point in `fit`'s coordinates.

    `rows` carry the weights that were used, and `estimate` is all that is needed to rebuild this from them.
    `params` include the `correction` from these `halves`. `joint` says whether the likelihood of all the
    scores at once, with its derivatives, is what the named calibrations profile. `hidden` are the
    coefficients of the rows' dummies.
    """

    rows: Rows
    estimate: Estimate
    near: NearRows
    paths: Paths
    resample: Resampler
    joint: bool
    halves: Halves | None
    correction: Array
    instrumented: Instrumented | None

    def __post_init__(self) -> None:
        basis, self.unit = self.rows.basis, self.estimate.natural  # the size of one unit of `fit`'s
        self.fit, self.sandwich = self.near.fit, self.near.sandwich
        params = basis.transform @ (self.estimate.params + self.unit * self.correction)
        self.params, self.hidden = np.split(params, [shown := len(params) - len(self.rows.dummies)])
        self.transform, self.inverse = (
            basis.transform[:shown] * self.unit,
            basis.inverse[:, :shown] / self.unit,
        )
        self.bandwidth, self.converged = self.estimate.bandwidth, self.estimate.converged
        # How far, in the response's units, a fitted value may be from the tied one that it stands for.
        self.slack = self.unit * self.fit.slack

    @property
    def regular(self) -> int:
        """So many first coordinates need no check, which would only find the instruments' weakness."""
        model = self.instrumented
        return model.exogenous % self.fit.moments.columns if model else 0

    @property
    def identified(self) -> bool:
        """Whether the design alone ensures that the Jacobian is regular, as it cannot with instruments."""
        return self.instrumented is None

    def to_points(self, params: Array) -> Array:
        return (params - self.params) @ self.inverse.T

    def to_params(self, points: Array) -> Array:
        return self.params + points @ self.transform.T

    def effects(self, params: Array) -> Array:
        """At each row, what parameters without a column add to ``exog @ params``."""
        gaps = (self.rows.exog @ np.r_[params, self.hidden] - self.rows.endog) / self.unit
        return (self.fit.moments.concentrated(gaps) - gaps) * self.unit


def partition_of(rows: Rows) -> Units:
    """The clusters, or else the rows."""
    if rows.clusters is None:
        return IndependentRows(len(rows.endog), counts=rows.repeats)
    return Clusters.of(rows.clusters, rows.repeats)


def solve(rows: Rows, units: Units, settings: Settings) -> Solution:
    q, bandwidth, kernel, efficient, gated, corrected, _ = settings
    widening = CORRECTED_WIDENING if corrected and rows.groups is not None else 1.0

    def find(rows: Rows, scale: Array | None) -> Estimate:
        if rows.excluded is not None:
            return estimate_instrumented(
                rows, q, bandwidth, kernel, partial(_around, rows, units.finest, settings)
            )
        if rows.limits is not None:
            return estimate_censored(rows, q, bandwidth, kernel, scale, gated)
        return estimate_from(rows, rows.informing, q, bandwidth, kernel, scale, widening)

    found = find(rows, None)
    if efficient and found.scale is not None:
        rows = reweighted(rows, 1 / found.scale)
        found = find(rows, found.scale)._replace(efficient=True)
    return assemble(rows, units, found, settings)


def reweighted(rows: Rows, factors: Array) -> Rows:
    weights = product(factors, rows.weights)
    return replace(rows, weights=weights / np.average(weights, weights=rows.repeats))


def _around(rows: Rows, units: Units, settings: Settings, found: Estimate) -> Instrumented:
    fit = LocalFit.of(rows, units, found, settings.q, settings.kernel, False)
    fit.precision = None  # weights that follow an endogenous regressor would spoil the instruments
    return Instrumented(Sandwich(fit), len(rows.exogenous), settings.bandwidth is None and not fit.unsmoothed)


def assemble(rows: Rows, units: Units, found: Estimate, settings: Settings) -> Solution:
    """Move the origin to the estimate, correct it if it has effects, and choose the paths."""
    model = None if rows.excluded is None else _around(rows, units, settings, found)
    sandwich = (
        model.sandwich
        if model
        else Sandwich(LocalFit.of(rows, units, found, settings.q, settings.kernel, settings.gated))
    )
    near, fit, halves, correction = NearRows(sandwich), sandwich.fit, None, np.zeros(len(found.params))
    if rows.groups is not None and not fit.perfect:
        halves = choose_halves(rows)
        if settings.bias_correction and not fit.unsmoothed:  # a step would leave the point mass
            correction, sandwich.added = half_panel_correction(sandwich, rows.groups, halves)
    joint = rows.groups is None and fit.units is fit.units.finest

    def resample(hypothesis: Hypothesis, generators: list[np.random.Generator]) -> Array:
        if joint:
            return bootstrap_profile(near, hypothesis.basis, generators)
        return fit.units.resampled_ratios(hypothesis.row_scores, generators)

    if model is not None:
        only = partial(InstrumentedPath, near, model=model, grid=cache(partial(search_grid, model)))
        return Solution(
            rows, found, near, Paths(only, only, only, 1), resample, joint, halves, correction, model
        )
    path, default = (
        (ConvexPath, Projection) if fit.moments.margins is None else (CensoredPath, CensoredProjection)
    )
    window = 2 * hall_sheather(settings.q, fit.effective_rows) * fit.effective_rows
    long = window >= max(LINEAR_ROWS, _LINEAR_ROWS_A_COLUMN * len(correction))
    # With effects no row is far from the fit, so each exact statistic would take several passes over all.
    linear = rows.groups is not None and long and not fit.unsmoothed and not fit.units.finest.are_few(fit)
    named = Profile if joint else partial(default, units=fit.units)
    default = TiedProjection if fit.unsmoothed and fit.moments.convex else default
    paths = Paths(
        partial(LinearPath if linear else path, near, statistic=default),
        partial(LinearPath if linear and fit.units is fit.units.finest else path, near, statistic=named),
        partial(path, near, statistic=Statistic),
    )
    return Solution(rows, found, near, paths, resample, joint, halves, correction, None)

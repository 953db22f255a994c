"""What a user should know about a fit before trusting its intervals."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from selqr._exceptions import DegenerateDataWarning, SELWarning, SmallSampleWarning, unconverged
from selqr._inference.solution import Solution
from selqr._moments.rows import Rows
from selqr._numerics.arrays import Array

_FEW_CLUSTERS = 20


def report_estimate(fit: Any) -> None:
    unconverged("estimate", fit.failure, fit.advice, fit.converged)


def fit_warnings(fit: Any) -> Iterator[SELWarning]:
    """Those that every model gives."""
    solution, dataset, q, columns = fit.solution, fit.dataset, fit.model.q, len(fit.params)
    rows, units, tied = (
        solution.fit.effective_rows,
        min(fit.counts.get(way, np.inf) for way in ("clusters", "second way")),
        solution.fit.atom,
    )
    beyond = rows * min(q, 1 - q)
    if rows < 2 * columns + 4:
        yield SmallSampleWarning(
            f"There are too few rows ({rows:.0f}) for {columns} coefficient{'s' * (columns > 1)}: "
            "intervals are unbounded or unreliable."
        )
    elif beyond < max(4, columns) - 1e-9:
        censored = f" Under censoring, only the {rows:.0f} rows fitted inside their limits count."
        yield SmallSampleWarning(
            f"Only about {beyond:.2g} rows lie beyond the quantile q={q:g}, too few for reliable intervals; "
            "an end may be infinite. Use more rows, or move q towards 0.5." + censored * bool(dataset.limits)
        )
    if units < max(_FEW_CLUSTERS, columns + 1):
        name = "absorb" if fit.model.groups is None and dataset.levels else "groups"
        yield SmallSampleWarning(
            f"{name} has only {units:.0f} clusters for {columns} coefficients; with fewer than "
            f"{_FEW_CLUSTERS}, or no more than the coefficients, intervals may be too short or unbounded."
        )
    if tied == 1:
        yield DegenerateDataWarning(
            "The fit is perfect: every residual is zero, so inference is degenerate and intervals have no "
            "width."
        )
    # Fewer ties than the sampling noise in a count, or than any fit passes through, are dealt with quietly.
    elif (
        tied * rows - dataset.levels
        >= (columns > 1 or dataset.levels > 0)
        * (columns + max(3, np.sqrt(1.5 * columns * rows * q * (1 - q))))
        and tied
    ):
        treatment = (
            "The fit is left unsmoothed. Its intervals and p-values allow for the ties; an interval includes "
            "its ends, and may be a single point."
            if fit.model.bandwidth == "auto"
            else "Smoothing across it biases the fit; prefer bandwidth='auto'."
        )
        yield DegenerateDataWarning(
            f"The response has a point mass at the fitted quantile: {tied:.1%} of rows are tied on or beside "
            f"it. {treatment}{_advice_at_a_limit(solution)}"
        )


def _advice_at_a_limit(solution: Solution) -> str:
    """A censored model helps only at a quantile that is clear of the limit."""
    rows = solution.rows
    on_fit = rows.endog[np.abs(solution.estimate.residuals) <= solution.slack]
    for side, limit, direction in (("left", rows.endog.min(), "above"), ("right", rows.endog.max(), "below")):
        if (
            rows.limits is None
            and rows.groups is None
            and rows.excluded is None
            and 2 * np.count_nonzero(on_fit == limit) > len(on_fit)
        ):
            share = float(np.average(rows.endog == limit, weights=rows.mass))
            edge = share if side == "left" else 1 - share
            return (
                f" {share:.0%} of rows are at {limit:g}, the end of the response's range. To learn what "
                f"moves the others, take a q well {direction} {edge:.2f}, with "
                f"CensoredSELQuantReg({side}={limit:g})."
            )
    return ""


def pseudo_r_squared(rows: Rows, resid: Array, q: float) -> float:
    """NaN for a constant response. The constant fit is the weighted quantile, kept within any limits."""
    mass, order = np.ones(len(resid)) if rows.mass is None else rows.mass, np.argsort(rows.endog)
    level = rows.endog[order[np.searchsorted(np.cumsum(mass[order]), q * mass.sum() * (1 - 1e-12))]]
    baseline = rows.endog - (level if rows.limits is None else np.clip(level, *rows.limits))
    loss, most = (float(mass @ (errors * (q - (errors < 0)))) for errors in (resid, baseline))
    return 1 - loss / most if most else np.nan

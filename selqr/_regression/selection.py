"""Which rows inform a censored fit: those whose quantile lies inside their limits."""

import numpy as np

from selqr._comparators.powell import inside_limits, powell_fit
from selqr._core.arrays import Array
from selqr._core.fit import Estimate
from selqr._core.kernels import Kernel
from selqr._core.solution import Rows, Solution, as_solution, find_estimate, solve_gated
from selqr._core.standardise import CollinearColumns
from selqr._core.surface import log_ratio
from selqr._exceptions import UnidentifiedQuantileError


def solve_censored(
    rows: Rows, q: float, bandwidth: float | None, kernel: Kernel, gated: bool
) -> tuple[Solution, Array | None]:
    """The solution and the positions of the rows it keeps; with `gated`, that of equation 37 on all rows."""
    assert rows.limits is not None
    left, right = rows.limits
    design = rows.basis.design.T
    for thorough in (False, True):
        pilot = powell_fit(design, rows.endog, q, left, right, rows.mass, thorough=thorough)
        trimmed = _trim(rows, pilot.params, q, bandwidth, kernel) if pilot.converged else None
        if trimmed is not None:
            break
    else:
        raise _unidentified(rows, design @ pilot.params, q, bandwidth)
    chosen, kept, found = trimmed
    solution = as_solution(kept, found, q, kernel)
    if not gated:
        return solution, chosen
    for start in (solution.params, rows.basis.transform @ pilot.params):
        solution = solve_gated(rows, start, found, q, kernel)
        genuine = np.isfinite(log_ratio(solution.fit.sample, np.zeros((1, len(start))))[0][0])
        if solution.converged and genuine:
            return solution, None
    if not genuine:
        raise _unidentified(rows, rows.exog @ solution.params, q, bandwidth)
    return solution, None


def _trim(
    rows: Rows, pilot: Array, q: float, bandwidth: float | None, kernel: Kernel
) -> tuple[Array, Rows, Estimate] | None:
    """Fit the rows more than a bandwidth inside their limits; None if they do not determine the fit."""
    assert rows.limits is not None
    design, limits = rows.basis.design.T, rows.limits

    def fit_inside(margin: float, width: float | None) -> tuple[Array, Rows, Estimate] | None:
        chosen = np.flatnonzero(inside_limits(design, pilot, *limits, margin))
        kept = rows if len(chosen) == len(rows.endog) else rows.select(chosen)
        # A handful of rows inside can be a line drawn through noise.
        if kept is not rows and (len(chosen) < len(pilot) or kept.count < 3 * len(pilot) + 2):
            return None
        try:
            return chosen, kept, find_estimate(kept, q, width, kernel)
        except CollinearColumns:
            return None

    if bandwidth is not None:
        return fit_inside(bandwidth, bandwidth)
    inside = fit_inside(0.0, None)
    if inside is None or inside_limits(design, pilot, *limits, inside[2].bandwidth).sum() == len(inside[0]):
        return inside
    for share in (1, 0.5, 0.25):  # narrow the band before giving up a coefficient
        width = share * inside[2].bandwidth
        if (trimmed := fit_inside(width, width)) is not None:
            return trimmed
    return None


def _unidentified(rows: Rows, fitted: Array, q: float, bandwidth: float | None) -> UnidentifiedQuantileError:
    assert rows.limits is not None
    left, right = rows.limits
    shares = [float(np.average(hit, weights=rows.mass)) for hit in (rows.endog <= left, rows.endog >= right)]
    hidden = (
        np.sum((fitted <= left) & (rows.endog <= left)),
        np.sum((fitted >= right) & (rows.endog >= right)),
    )
    on_left = (hidden[0], shares[0] - q) >= (hidden[1], shares[1] - (1 - q))
    side, advice = (
        ("left", "Raise q: try a higher quantile") if on_left else ("right", "Lower q: try a lower quantile")
    )
    return UnidentifiedQuantileError(
        f"The quantile q={q:g} is not identified: {shares[not on_left]:.0%} of "
        f"rows are censored on the {side}, and those "
        "whose quantile is inside the limits do not determine every "
        f"coefficient. {advice}, or drop a regressor whose "
        f"rows are mostly censored{'' if bandwidth is None else ', or narrow the bandwidth'}."
    )

"""The covariance that Wald quantities use: the sandwich, checked against the likelihood where it is weak."""

import numpy as np
from scipy import linalg, special

from selqr._calibration.hypothesis import Hypothesis
from selqr._calibration.null import NullDistribution
from selqr._estimation.local_fit import LocalFit
from selqr._estimation.sandwich import Sandwich
from selqr._inference.solution import Solution
from selqr._numerics.arrays import Array, blocks, dot, product
from selqr._numerics.spacing import hall_sheather
from selqr._search.ends import UNBOUNDED, find_crossings
from selqr._search.path import Rays

_ENOUGH = 300  # effective rows in the window, from which a density is good to about 5%
_MOST_CHECKED = 12  # directions. With ties or few units the others take the median change
_WORK = (5e7, 2e5)  # cells of the design over all directions; fewer where each step is a linear programme
_WIDE, _STANDS_OUT = 8, 1.5  # columns; and the multiple of the fifth most uneven direction
_MOST_WORK = 3e8  # products
_REACH = 4  # times the predicted step: an end further out is as good as unbounded, unless on a lattice
_TIED_TOLERANCE = 0.02  # with ties no secant step refines the last trial
_TOLERANCE = 0.05  # on the root of the statistic, before a last secant step: well within an error's noise


def covariance(solution: Solution) -> tuple[Array, bool]:
    """In the solvers' coordinates, and whether its searches converged.

    The sandwich needs the density at the quantile, and many like units. A point mass has no density, a few
    rows give a poor one, and one large cluster can hide its own variance. Along each principal direction
    where that may be so, the standard error is instead the one whose Wald interval is the direction's own 95%
    one.
    """
    fit, sandwich = solution.fit, solution.sandwich
    if fit.perfect:
        return sandwich.cov, True
    window, few = 2 * hall_sheather(fit.moments.q, fit.effective_rows), fit.units.are_few(fit)
    every = fit.unsmoothed or few
    if fit.largest_row_leverage * _ENOUGH < window and not every:
        return sandwich.cov, True
    # These directions are uncorrelated, and do not depend on how the columns are combined.
    first, free = np.empty(0), np.eye(len(sandwich.cov))[0 if every else solution.regular :]
    if few and len(fit.units.finest) < fit.moments.rows and len(first := _uneven(sandwich)):
        free = linalg.null_space(first @ sandwich.cov).T
    inverse = np.linalg.inv(sandwich.hessian)
    spaces = (space for space in (first, free) if len(space))
    axes = np.vstack([linalg.eigh(s @ sandwich.cov @ s.T, s @ inverse @ s.T)[1].T @ s for s in spaces])
    axes = axes / np.sqrt(dot(axes, axes))[:, None]
    directions, variances = axes @ sandwich.inverse_jacobian, dot(axes @ sandwich.cov, axes)
    rarity = _rarity(fit, directions) * ~rests_on_one_unit(sandwich, directions)
    doubtful = rarity > 0 if every else rarity * _ENOUGH > window
    most = int(np.clip(_WORK[fit.unsmoothed] / fit.moments.design.size, 4, _MOST_CHECKED))
    if not (count := min(int(doubtful.sum()), most)):
        return sandwich.cov, True
    chosen = np.argsort(-rarity - (rarity > 0) * (np.arange(len(axes)) < len(first)))[:count]
    nulls = [
        NullDistribution(1, allowance=fit.units.allowance(Hypothesis(sandwich, axes[[j]]))) for j in chosen
    ]
    critical = np.repeat([null.critical_value(0.05) for null in nulls], 2)
    parts = []
    for some in blocks(count, solution.paths.at_once):
        path, own = solution.paths.default(axes[chosen[some], None]), slice(2 * some.start, 2 * some.stop)
        parts.append(
            find_crossings(
                path,
                Rays.both_ways(len(path.bases)),
                critical[own],
                _TIED_TOLERANCE if fit.unsmoothed else _TOLERANCE,
                reach=UNBOUNDED if fit.unsmoothed else _REACH**2 if len(first) else _REACH,
            )
        )
    _, ends, converged = map(np.concatenate, zip(*parts, strict=True))
    squares = (
        (np.abs(ends.reshape(count, 2)) + fit.slack) / special.stdtrit(fit.units.degrees_of_freedom, 0.975)
    ) ** 2
    # An unbounded side says nothing of the spread, so the other side, or the sandwich, stands for it.
    others = np.maximum(np.nan_to_num(squares[:, ::-1], posinf=0), variances[chosen, None])
    if not solution.identified:  # two such sides show that the Jacobian is noise, and the sandwich too small
        others[np.isinf(squares).all(axis=1)] *= _REACH**2
    squares = np.where(np.isinf(squares), others, squares)
    # On a lattice the estimate errs by a whole step or not at all, so the error must reach the further end.
    measured = squares.max(axis=1) if fit.unsmoothed else squares.mean(axis=1)
    ratios = np.where(doubtful & every, np.median(measured / variances[chosen]), 1)
    ratios[chosen] = measured / variances[chosen]
    back = sandwich.cov @ axes.T
    return sandwich.cov + back * ((ratios - 1) / variances) @ back.T, bool(converged.all())


def _uneven(sandwich: Sandwich) -> Array:
    """In a wide design, the few directions in which the clusters' own X'X differ most.

    These are the regressors proper, among period dummies. Principal directions mix the two kinds, and average
    away what is wrong with the sandwich in each.
    """
    design, units = sandwich.fit.moments.design, sandwich.fit.units.finest
    if len(design) < _WIDE or design.size * len(design) > _MOST_WORK:
        return np.empty(0)
    spread, sizes = np.zeros((len(design),) * 2), units.add(product(sandwich.fit.norms, sandwich.fit.factors))
    for column in design:
        grams = units.add(design * product(column, sandwich.fit.factors))
        grams -= np.outer(grams.sum(axis=1), sizes / sizes.sum())
        spread += grams @ grams.T
    values, axes = np.linalg.eigh(spread)
    return axes.T[values > _STANDS_OUT * values[-1 - _WIDE // 2] + 1e-12 * sandwich.fit.total**2]


def rests_on_one_unit(sandwich: Sandwich, directions: Array) -> Array:
    """Whether each combination of the scores is mostly in directions in which none varies."""
    fit = sandwich.fit
    if fit.perfect or fit.unsmoothed or fit.largest_leverage * _ENOUGH < 1:
        return np.zeros(len(directions), dtype=bool)
    return ((directions @ sandwich.pinned_directions) ** 2).sum(axis=1) > 0.5 * dot(directions, directions)


def _rarity(fit: LocalFit, directions: Array) -> Array:
    """One over the effective number of rows that inform each direction: sum(a^4) / sum(a^2)^2."""
    (second, fourth), counts = np.zeros((2, len(directions))), fit.moments.counts
    for block in blocks(fit.moments.rows, 4096):
        factors = None if fit.factors is None else fit.factors[block]
        squares = product(directions @ fit.moments.instruments[:, block], factors) ** 2
        counted = product(squares, None if counts is None else counts[block])
        second, fourth = second + counted.sum(axis=1), fourth + dot(counted, squares)
    return fourth / np.maximum(second, 1e-150) ** 2

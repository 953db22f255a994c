"""What is measured at a restricted estimate: Whang's profile, or the default's steadier form of it."""

import numpy as np

from selqr._likelihood.multipliers import solve_likelihood
from selqr._moments.moments import Moments
from selqr._numerics.arrays import Array, apply, dot, product, symmetric_power
from selqr._numerics.spacing import hall_sheather
from selqr._search.descent import Found
from selqr._search.near_rows import NearRows, Split
from selqr._search.profile import minimise_ratio
from selqr._search.surface import Surface
from selqr._tuning import FADED, FAR_SHARE, TIED_RIDGE
from selqr._units.base import FixedUnits, Units

_SHARE_STEPS = 4  # any shares give a valid statistic, and further steps only lower it a little


class Statistic:
    """For hypotheses about one fit: `bases` is (hypotheses, restrictions, columns), with orthonormal rows.

    This base measures nothing, for when only the restricted estimates are wanted.
    """

    takes_shares = False  # whether `at` also takes each row's share below an unsmoothed fit

    def __init__(self, near: NearRows, bases: Array) -> None:
        self.near, self.sandwich, self.fit, self.bases = near, near.sandwich, near.fit, bases

    def at(self, split: Split, hypotheses: Array, points: Array) -> Found:
        """The statistic of each of the `hypotheses`, given its restricted estimate."""
        return Found(points, np.zeros(len(points)), np.ones(len(points), dtype=bool))


class Profile(Statistic):
    """The least l over the nuisance parameters."""

    def at(self, split: Split, hypotheses: Array, points: Array) -> Found:
        return minimise_ratio(self.sandwich, self.near.surface(split), self.bases[hypotheses], points)


class Projection(Profile):
    """l for the scores a e, with a = R D^-1 z, which the nuisance parameters do not move.

    To first order this is the profile. But that finds a from the few rows in the band, and is too small by
    as much as it can exploit their noise. The likelihood is that of the finest units, unless `units` are
    given.
    """

    def __init__(self, near: NearRows, bases: Array, units: Units | None = None) -> None:
        super().__init__(near, bases)
        moves = bases @ self.sandwich.inverse_jacobian
        self.directions, self.units = moves / np.sqrt(dot(moves, moves))[..., None], units
        self._far: dict[int, FixedUnits | None] = {}

    def scores(self, split: Split, hypotheses: Array, errors: Array) -> Array:
        """Those of the near rows, (problems, restrictions, rows)."""
        moments, directions, added = split.near, self.directions[hypotheses], self.sandwich.added
        flat = directions.reshape(-1, directions.shape[2])
        instruments = self.sandwich.instruments if split.chosen is None else moments.instruments
        found = (flat @ instruments).reshape(len(errors), -1, moments.rows)
        found *= errors[:, None, :]
        return found if added is None else found + (flat @ added).reshape(found.shape)

    def at(self, split: Split, hypotheses: Array, points: Array) -> Found:
        moments = split.near if self.units is None else self.fit.moments
        value = self._ratio(split, hypotheses, moments.errors(moments.gaps(points)))
        converged = ~np.isnan(value)
        if (
            self.fit.unsmoothed and self.units is None and moments.by_row
        ):  # tied rows take the shares that make l least
            least = super().at(split, hypotheses, points)
            value, converged = (
                np.fmin(value, least.value),
                converged & (least.converged | np.isinf(least.value)),
            )
        return Found(points, value, converged)

    def _ratio(self, split: Split, hypotheses: Array, errors: Array) -> Array:
        if self.units is not None:
            return self.units.ratio(self.scores(self.near.whole, hypotheses, errors), tolerance=1e-8)
        if id(split) not in self._far:
            self._far[id(split)] = self.near.far(split, self.directions)
        far = self._far[id(split)]
        return split.units.ratio(self.scores(split, hypotheses, errors), far and far.take(hypotheses))


class TiedProjection(Projection):
    """At an exact restricted fit of a convex loss. Any share of a tied row may count as below it.

    So the statistic is the smaller of the projection and of l for all the scores, at the shares that make the
    quadratic form S' V^-1 S of those least. Effects leave no such choice that a projection does not.
    """

    takes_shares = True

    def at(self, split: Split, hypotheses: Array, points: Array, shares: Array) -> Found:  # type: ignore[override]
        moments, bases = split.near, self.bases[hypotheses]
        errors = product(shares - moments.q, moments.weights)
        if not moments.by_row or bases.shape[1] == moments.columns:
            value = self._ratio(split, hypotheses, errors)
            return Found(points, value, ~np.isnan(value))
        surface, gaps = self.near.surface(split), moments.gaps(points)
        scores, counts = surface.unit_scores(errors)
        value = solve_likelihood(self._along(moments, bases, gaps) @ scores, counts, tolerance=1e-6).statistic
        shares = self._best_shares(surface, self._movable(bases, points), gaps, shares)
        scores, counts = surface.unit_scores(product(shares - moments.q, moments.weights))
        least = solve_likelihood(scores, counts, tolerance=1e-3).statistic
        return Found(points, np.fmin(value, least), ~np.isnan(value))

    def _along(self, moments: Moments, bases: Array, gaps: Array) -> Array:
        """R D^-1, for the D at each restricted fit. Where that cuts through a mass, D is not the estimate's.

        The window holds a Hall-Sheather share of the rows.
        """
        fit, sizes = self.fit, np.abs(gaps)
        share = hall_sheather(moments.q, fit.effective_rows)
        mass, order = np.ones(moments.rows) if moments.mass is None else moments.mass, np.argsort(sizes)
        last = np.minimum((np.cumsum(mass[order], axis=1) < share * fit.total).sum(axis=1), moments.rows - 1)
        each = np.arange(len(gaps))
        windows = sizes[each, order[each, last], None] + fit.slack
        heights = np.maximum(1 - (sizes / windows) ** 2, 0) * mass
        jacobian = moments.jacobian(heights)
        ridge = TIED_RIDGE * np.einsum("pii->p", jacobian) / (share * fit.effective_rows) + 1e-100
        moves = np.linalg.solve(
            jacobian + ridge[:, None, None] * np.eye(moments.columns), bases.swapaxes(1, 2)
        )
        return np.linalg.qr(moves)[0].swapaxes(1, 2)

    def _movable(self, bases: Array, points: Array) -> Array:
        """Projections on all directions; or on the nuisance ones, while R b is still the estimate's.

        On a large mass the statistic would else be flat there, and give a search no hint of where it ends.
        """
        unmoved = np.linalg.norm(apply(bases, points), axis=1) <= self.fit.slack
        return np.eye(bases.shape[2]) - unmoved[:, None, None] * (bases.swapaxes(1, 2) @ bases)

    def _best_shares(self, surface: Surface, movable: Array, gaps: Array, shares: Array) -> Array:
        """They move by x'd, for a `movable` d. A share that reaches 0 or 1 stays there."""
        moments, free = surface.moments, np.abs(gaps) < self.fit.slack / 4
        scores, counts = surface.unit_scores(product(shares - moments.q, moments.weights))
        counted = scores if counts is None else scores * counts[..., None, :]
        whiten = symmetric_power(counted @ scores.swapaxes(1, 2), -0.5, 1e-10)
        for _ in range(_SHARE_STEPS):
            total = apply(whiten, moments.total(product(shares - moments.q, moments.weights)))
            jacobian = whiten @ moments.jacobian(product(1.0 * free, moments.mass)) @ movable
            normal = (turned := jacobian.swapaxes(1, 2)) @ jacobian
            normal += (1e-11 * np.einsum("pii->p", normal) + 1e-200)[:, None, None] * np.eye(moments.columns)
            wanted = shares - free * (
                np.linalg.solve(normal, turned @ total[..., None])[..., 0] @ moments.design
            )
            if (kept := (shares := np.clip(wanted, 0, 1)) == wanted).all():
                break
            free &= kept
        return shares


class CensoredProjection(Projection):
    """Scores fade as rows pass their limits, but the loss remembers them, so far out its rise counts too."""

    def at(self, split: Split, hypotheses: Array, points: Array) -> Found:
        found, moments = super().at(split, hypotheses, points), split.near
        rise = self._faded(moments, hypotheses, points) * self._rise(moments, hypotheses, points)
        return found._replace(value=np.maximum(found.value, rise))

    def _faded(self, moments: Moments, hypotheses: Array, points: Array) -> Array:
        """From 0, if no row has passed its limit since the estimate, to 1 once enough of the scores have."""
        directions = self.directions[hypotheses]
        gates = np.asarray(moments.gate(moments.gaps(np.vstack([0 * points[:1], points]))))
        lost = product(
            ((directions @ moments.design) ** 2).sum(axis=1) * (gates[0] - gates[1:]), moments.mass
        )
        whole = np.einsum("pij,pij->p", directions @ self.fit.gram, directions)
        return np.clip(lost.sum(axis=1) / (FADED * whole), 0, 1)

    def _rise(self, moments: Moments, hypotheses: Array, points: Array) -> Array:
        """Twice the rise of the loss, scaled so that it is the Wald statistic if the loss is quadratic."""
        bases, inverse = self.bases[hypotheses], self.sandwich.inverse_jacobian
        flat, cov = (bases @ matrix @ bases.swapaxes(1, 2) for matrix in (inverse, self.sandwich.finest_cov))
        scale, values = bases.shape[1] / np.einsum("pii->p", np.linalg.solve(flat, cov)), apply(bases, points)
        wald = dot(values, apply(np.linalg.inv(cov), values))
        return np.minimum(2 * scale * moments.rise(points), FAR_SHARE * wald)

"""A nearly unsmoothed fit, and what it shows: the spacing of the residuals, and any point mass."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from selqr._estimation.newton import NARROWING, Solver
from selqr._moments.moments import Moments
from selqr._numerics.arrays import Array, product, weighted_gram
from selqr._numerics.basis import is_intercept
from selqr._numerics.kernels import EPANECHNIKOV, Kernel
from selqr._numerics.spacing import Sides, Spacing, hall_sheather
from selqr._numerics.ties import tied_share
from selqr._tuning import TIE_JUMP, UNEVEN_SPACING

_REACH = 2.5  # standard errors: how far an interval extends
_COMMONEST = 3  # values of the response that are tried as point masses beside the fit


class Pilot(NamedTuple):
    """`atom` is the share of rows that stay on the fit however narrow its band, if they matter."""

    point: Array
    width: float
    atom: float


@dataclass(frozen=True, eq=False)
class Task:
    """Rows to fit, whose `moments.bandwidth` holds their relative scales.

    `size` is the effective number of rows, `total` their mass, and `floor` the narrowest usable bandwidth.
    `far` is the mass below and above the fit that `moments.offset` stands for, at the points `allowed`.
    The automatic bandwidth is multiplied by `widening`, and its side is at most `safe_side`.
    """

    moments: Moments
    size: float
    total: float
    floor: float
    far: tuple[float, float] = (0.0, 0.0)
    allowed: Callable[[Array], Array] | None = None
    widening: float = 1.0
    safe_side: float = np.inf

    @property
    def blur(self) -> float:
        """The distance from an unsmoothed fit within which a row is on it."""
        return 100 * self.floor

    @property
    def noise(self) -> float:
        """The standard deviation of the sum of the scores, in any direction."""
        return self.total * float(np.sqrt(self.moments.q * (1 - self.moments.q) / self.size))

    @cached_property
    def _precision(self) -> Array:
        """The mean of x x' over the scale: the shape of the Jacobian."""
        moments, identity = self.moments, np.eye(self.moments.columns)
        if not np.ndim(moments.bandwidth):
            return identity
        mass = np.ones(moments.rows) if moments.mass is None else moments.mass
        return (
            weighted_gram(moments.design, (mass / moments.bandwidth)[None])[0] / mass.sum() + 1e-3 * identity
        )

    def solver(self, width: float, kernel: Kernel = EPANECHNIKOV) -> Solver:
        moments = replace(self.moments, bandwidth=self.moments.bandwidth * width, kernel=kernel)
        return Solver(
            moments,
            self._precision * (self.noise / width),
            np.eye(moments.columns) / self.noise,
            self.allowed,
        )

    def residuals(self, point: Array, width: float) -> Array:
        """In units of each row's scale. Parameters that have no column are fitted with this `width`."""
        scale = self.moments.bandwidth
        moments = self.moments if self.moments.by_row else replace(self.moments, bandwidth=scale * width)
        return moments.gaps(point) / -scale

    def sides(self, residuals: Array) -> Sides:
        return self.moments.spacing(residuals, self.moments.mass, self.size, self.far).sides()

    def share(self, chosen: Array) -> float:
        mass = self.moments.mass
        return float(len(chosen) if mass is None else mass[chosen].sum()) / self.total

    def jump(self, chosen: Array, rank: int) -> float:
        """How far a typical score can move as the rows `chosen` cross the fit, less the `rank` of any fit."""
        if not chosen.size:
            return 0.0
        part = self.moments.select(chosen)
        count = (len(chosen) if part.counts is None else part.counts.sum()) - part.concentrated_count
        if count < rank + 2:
            return 0.0
        lengths = product(np.sqrt((part.within(part.design, part.mass) ** 2).mean(axis=0)), part.mass)
        # In a wide model the rows on the fit cross it in many separate directions, whose jumps add in
        # squares.
        return (
            float(lengths.sum() * (1 - rank / count) / np.clip(rank / 6, 1, np.sqrt(rank + 1))) / self.noise
        )


def narrow(task: Task, start: Array, width: float) -> Pilot:
    """Narrow the band from `width` until the rows in it are too few to matter, or prove to be tied."""
    points = start[None]
    while True:
        solver = task.solver(width)
        points = solver.minimise(points, solver.within_a_row).points
        band = np.flatnonzero(np.abs(task.residuals(points[0], width)) < width)
        if task.jump(band, len(start)) < TIE_JUMP:
            return Pilot(points[0], width, 0.0)
        if width <= task.floor:
            return Pilot(points[0], width, task.share(band))
        drift = solver.drift(points, task.floor / width)
        tied = solver.keeps_band(points, drift, task.floor / width)[0]
        narrower = task.floor if tied else max(width / NARROWING, task.floor)
        points, width = points + (narrower / width - 1) * drift, narrower


def has_gap(task: Task, start: Array, reach: float) -> bool:
    """Whether the residuals from `start` have one within `reach` standard deviations of q's rank."""
    moments = task.moments
    residuals = moments.within(moments.response, moments.mass) - start @ moments.design
    shortest, longest = Spacing(residuals, moments.mass, task.size, 0, moments.q).extremes(reach)
    return longest > UNEVEN_SPACING * shortest


def point_mass(task: Task, pilot: Pilot, residuals: Array, sides: Sides) -> float:
    """The share of rows tied on or beside the pilot, if they matter; else 0."""
    moments = task.moments
    flat = 0.0
    if min(sides.shorter, task.safe_side) <= task.blur:  # a whole spacing holds one value
        near = np.flatnonzero(np.abs(residuals) <= max(sides.shorter, task.blur, pilot.width))
        flat = max(task.share(near), sides.width)
    if is_intercept(moments.design):  # one sample's ties are seen exactly
        order = np.argsort(moments.response)
        ordered, mass = moments.response[order], None if moments.mass is None else moments.mass[order]
        if any(task.far):  # the far rows lie at each end
            mass = np.r_[task.far[0], np.ones(len(order)) if mass is None else mass, task.far[1]]
            ordered = np.r_[2 * ordered[0] - ordered[-1] - 1, ordered, 2 * ordered[-1] - ordered[0] + 1]
        return tied_share(ordered, mass, task.size, moments.q)[0] or flat
    return pilot.atom or flat or (_atom_beside(task, residuals, sides) if np.isfinite(sides.shorter) else 0.0)


def _atom_beside(task: Task, residuals: Array, sides: Sides) -> float:
    """The share of rows with one response that a fit within an interval's reach would pass through."""
    moments = task.moments
    error = min((sides.below + sides.above) / 2, 3 * sides.shorter) / sides.width * task.noise / task.total
    norms = np.einsum("ij,ij->j", moments.design, moments.design)
    near = np.flatnonzero(np.abs(residuals) < _REACH * error * np.sqrt(norms))
    places = np.unique(moments.response[near], return_inverse=True)[1]
    counts = np.bincount(places, None if moments.counts is None else moments.counts[near])
    for commonest in np.argsort(-counts, kind="stable")[: min(_COMMONEST, np.count_nonzero(counts > 2))]:
        tied = near[places == commonest]
        part = moments.select(tied)
        design, wanted = part.within(part.design / part.bandwidth, None), part.within(residuals[tied], None)
        move, _, rank, _ = np.linalg.lstsq(design.T, wanted, rcond=1e-9)
        exact = np.abs(move @ design - wanted).max() < 1e-6 * error
        if not exact:
            continue
        gaps = move @ moments.design - residuals * moments.bandwidth
        if _score_on_arrival(task, gaps, move) < _REACH - 1 + np.sqrt(rank):
            met = np.flatnonzero(moments.response == moments.response[tied[0]])
            met = met[np.abs(gaps[met]) < 1e-5 * error] if moments.by_row else tied
            if task.jump(met, int(rank)) >= TIE_JUMP:
                return task.share(met)
    return 0.0


def _score_on_arrival(task: Task, gaps: Array, move: Array) -> float:
    """In standard deviations, along a `move` from the pilot and just short of its end, which has `gaps`.

    This needs no density. Beside a mass the residuals thin out, so that a move of many standard errors may
    cross few rows.
    """
    moments, along = task.solver(task.floor).moments, move
    if moments.instruments is not moments.design:
        along = moments.instruments @ product(move @ moments.design, moments.mass)
    gaps = moments.concentrated((gaps - 1e-3 * move @ moments.design)[None])
    return float(
        moments.total(moments.errors(gaps))[0] @ along / (task.noise * np.linalg.norm(along) + 1e-300)
    )


def untied_distance(task: Task, residuals: Array, beyond: float) -> float:
    """How far from the fit the nearer of the rows that are not on it lie; 0 if there are none."""
    moments = task.moments  # a small scale would magnify the rounding of a tied row's residual
    off = np.flatnonzero(
        np.abs(residuals) * np.minimum(moments.bandwidth, 1) > max(NARROWING * beyond, task.blur)
    )
    if not off.size:
        return 0.0
    size = max(task.share(off) * task.size, 1)
    distances = Spacing(
        np.abs(residuals[off]), None if moments.mass is None else moments.mass[off], size, 0, 0.5
    )
    return distances.at(min(hall_sheather(moments.q, task.size) * task.size, size / 4))

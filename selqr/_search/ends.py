"""The one inversion of a test: where the statistic along a path crosses its critical value.

A miss is the root of the statistic less that of the critical value, so a value is rejected if it is positive.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from selqr._numerics.arrays import Array, apply, dot
from selqr._search.path import Path, Rays

MAX_ROUNDS = 100
_STEPPED_TOLERANCE = 2e-3  # where ends lie at data points, further digits of a miss move none
UNBOUNDED = 1e6  # times the first step: a path still inside this far out never leaves
_PAST = 3.0  # a miss of this size, or an infinite one, only shows that the end is nearer
_SAME_VALUE = 1e-4  # times the first step, or their distance: null values this close are one data point


class Crossings(NamedTuple):
    """Null values, (crossings, restrictions), in order along each of the `rays`, whose indices these are.

    Each ray's first crossing leaves the accepted values, and so does its last, which may be infinite.
    """

    rays: Array
    values: Array
    converged: Array


class _Brackets:
    """Column 0 of `steps`, `values` and `losses` fell short of the crossing, and column 1 went past it."""

    def __init__(
        self, first: Array, steps: Array, misses: Array, path: Path, tolerance: float, reach: float
    ) -> None:
        # A standard error can be far too small, as at a point mass, so no end is given up within the data.
        beyond = 100 * float(np.abs(path.fit.moments.response).max()) if reach == UNBOUNDED else 0.0
        self.first, self.path = first, path
        self.bound = np.minimum(np.clip(beyond, reach * first, 1e100), path.bound)
        self.tolerance = max(tolerance, path.tolerance, _STEPPED_TOLERANCE * path.fit.unsmoothed)
        self.same = max(_SAME_VALUE, tolerance / 2)
        self.resolution = max(path.resolution, 0 if path.penalised else tolerance / 4)
        self.steps, self.values, (low, high) = steps, steps.copy(), steps.T
        share = np.clip(misses[:, 0] / (misses[:, 0] - misses[:, 1]), 0.01, 0.99)
        self.step = np.where(np.isinf(high), np.maximum(first, 2 * low), low + (high - low) * share)
        self.last_step, self.last_value, self.last_miss = low.copy(), low.copy(), misses[:, 0].copy()
        self.stride, self.losses = np.full(len(first), np.inf), np.zeros(steps.shape)
        self.width, self.slow = np.full(len(first), np.inf), np.zeros(len(first), dtype=bool)

    def record(self, active: Array, value: Array, miss: Array, loss: Array) -> tuple[Array, Array]:
        """Which searches the trial ends, and at what value."""
        step, past, first = self.step[active], (miss >= 0).astype(int), self.first[active]
        self.steps[active, past], self.values[active, past], self.losses[active, past] = step, value, loss
        inside, outside = self.values[active].T
        # A bracket closes with no root on a point mass, and where l jumps, as at the edge of the convex hull.
        closed = np.diff(self.steps[active])[:, 0] < self.resolution * np.maximum(first, step / 10)
        closed |= self.path.fit.unsmoothed & (outside - inside <= self.same * np.maximum(first, inside))
        chord, after, before = self._bends(active)  # with no data point inside, the end need not be exact
        closed |= np.isfinite(chord) & ~after & ~before & (outside - inside <= _STEPPED_TOLERANCE * inside)
        unbounded = (miss < 0) & (step >= self.bound[active]) & np.isinf(outside)
        change = miss - self.last_miss[active]
        # Under ties the statistic rises in steps, and a secant would only move an end off its data point.
        change = np.where((np.abs(change) > np.abs(miss)) & (not self.path.fit.unsmoothed), change, np.inf)
        secant = value - miss * (value - self.last_value[active]) / change
        # A closed bracket's end is its data point, where the loss's tangents at its two values meet.
        with np.errstate(all="ignore"):
            inner, outer = (self.steps[active] - self.values[active]).T
            share = np.clip((outer - chord) / (outer - inner), 0, 1)
            jump = np.where(after | before, inside + share * (outside - inside), outside)
        done = (np.abs(miss) < self.tolerance) | closed | unbounded
        return done, np.where(unbounded, np.inf, np.where(closed, jump, secant))

    def _bends(self, active: Array) -> tuple[Array, Array, Array]:
        """The slope of the loss's chord over each bracket, and whether its slope at either end differs."""
        values, least = self.values[active], _SAME_VALUE * self.first[active] / 3
        with np.errstate(all="ignore"):
            chord = (np.diff(self.losses[active]) / np.diff(values))[:, 0]
            inner, outer = (self.steps[active] - values).T
        return chord, chord - inner > least, outer - chord > least

    def advance(self, active: Array, value: Array, miss: Array, aim: bool) -> None:
        """Choose the next steps: the secant's while its strides shrink, else the bracket's middle."""
        step, (low, high), first = self.step[active], self.steps[active].T, self.first[active]
        stride = step - self.last_step[active]
        rise = (miss - self.last_miss[active]) / stride
        guess = step - miss / np.where(rise > 0, rise, 1e-200)
        sound = (guess > low) & (guess < high) & (np.abs(guess - step) < 0.7 * self.stride[active])
        if not aim:  # a bracket that has not halved since the last such round is bisected from then on
            self.slow[active] |= (
                np.isfinite(high) & (high - low > self.width[active] / 2) & self.path.fit.unsmoothed
            )
            self.width[active] = high - low
        sound &= ~self.slow[active]
        furthest = np.minimum(step * np.maximum(2, np.sqrt(step / first)), self.bound[active])
        guess = np.where(
            np.isinf(high), np.minimum(guess, furthest), np.where(sound, guess, (low + high) / 2)
        )
        # Between tied data points the loss is linear, and R b moves one for one with a penalty's target. An
        # end is mostly a data point. So at the chord's slope, land just after the inner value if the loss may
        # bend there, or else just before the outer one.
        (inside, outside), (chord, after, before) = self.values[active].T, self._bends(active)
        little = _SAME_VALUE * np.maximum(first, inside) / 3
        edge = np.where(after, inside + little, outside - little) + chord
        aimed = aim & (after | before) & (edge > low) & (edge < high)
        aimed &= ~sound | (outside - inside < (high - low) / 2)  # the secant is good among dense data points
        self.step[active] = np.where(aimed, edge, guess)
        self.stride[active] = np.where(
            np.isinf(high), np.inf, np.maximum(np.abs(stride), np.abs(guess - step))
        )
        self.last_step[active], self.last_value[active], self.last_miss[active] = step, value, miss


def _bracketed(path: Path, rays: Rays, roots: Array, scan: bool) -> tuple[Array, Array, Array, Array]:
    """For each change of verdict that is known, and each open end: its ray, two steps and their misses."""
    known, failed = [{0.0: -root} for root in roots], np.zeros(len(roots), dtype=bool)
    if scan and (scanned := path.scan(rays, roots)):
        indices, steps, found = scanned
        misses = np.fmin(np.sqrt(found.value) - roots[indices], _PAST)
        failed[indices[~found.converged & (misses < _PAST)]] = True
        for index, step, miss in zip(indices, steps.tolist(), misses.tolist(), strict=True):
            known[index][step] = miss
    table = np.array(
        [
            (index, near[0], far[0], near[1], far[1])
            for index, trials in enumerate(known)
            for near, far in pairwise([*sorted(trials.items()), (np.inf, _PAST)])
            if (near[1] > 0) != (far[1] > 0)
        ]
    )
    return table[:, 0].astype(int), table[:, 1:3], table[:, 3:], failed


def find_crossings(
    path: Path, rays: Rays, critical: Array, tolerance: float = 0.0, reach: float | None = None
) -> Crossings:
    """A bracketed secant search on the path's steps.

    With a `reach` it finds one crossing for each ray, which is infinite if not within so many first steps.
    """
    indices, steps, misses, failed = _bracketed(path, rays, np.sqrt(critical), reach is None)
    rays, roots, signs, size = (
        rays.take(indices),
        np.sqrt(critical)[indices],
        np.sign(misses[:, 1]),
        len(indices),
    )
    search = _Brackets(
        path.first_steps(rays, roots), steps, misses * signs[:, None], path, tolerance, reach or UNBOUNDED
    )
    ends, converged, active = np.zeros(rays.directions.shape), np.zeros(size, dtype=bool), np.arange(size)
    points, before, errors = np.zeros((size, path.bases.shape[2])), np.zeros(size), path.errors(rays)
    lost = np.zeros(size, dtype=bool)  # whether a failure is all that closes a bracket's far side
    for number in range(MAX_ROUNDS):
        if number < len(path.stops):
            going = active[np.isinf(search.steps[active, 1])]
            search.step[going] = path.stops[number] * errors[going]
        some, step = rays.take(active), search.step[active]
        trial = path.follow(some, step, points, before, max(tolerance / 10, search.tolerance**2))
        values = apply(path.bases[some.hypotheses], trial.points)
        reached = dot(values, some.directions)
        miss = signs[active] * np.fmin(np.sqrt(trial.value) - roots[active], _PAST)
        done, end = search.record(active, reached, miss, path.losses(some, trial.points))
        ends[active] = values + np.where(some.directions == 0, 0, (end - reached)[:, None]) * some.directions
        lost[active] = np.where(miss < 0, lost[active], np.isnan(trial.value))
        converged[active] = trial.converged & done & (~lost[active] | (np.abs(miss) < search.tolerance))
        if done.all():
            break
        active, points, before = active[~done], trial.points[~done], step[~done]
        search.advance(active, reached[~done], miss[~done], aim=number % 3 > 0)
    return Crossings(indices, ends, converged & ~failed[indices])

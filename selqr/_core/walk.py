"""The outer problem: a safeguarded Newton search that minimises l and walks along rays to a cut-off.

Every problem of a batch makes one trial a round. It descends in its free directions until the profile is
known well enough to move along its ray, and a bracket catches the moves that Newton gets wrong.
"""

from typing import NamedTuple

import numpy as np

from selqr._core.arrays import Array
from selqr._core.sample import Sample
from selqr._core.surface import Surface, evaluate

MAX_ROUNDS = 250
_TOLERANCE = 1e-7  # on l


class Rays(NamedTuple):
    """A batch of searches that start from the estimate, which is the origin.

    `free` projects on the directions minimised over, and `direction` is a unit vector orthogonal to them.
    A search stops where the profile reaches `cutoff`, or else at the distance `limit`.
    """

    free: Array
    direction: Array
    cutoff: Array
    limit: Array

    def take(self, problems: Array | slice) -> "Rays":
        return Rays(*(field[problems] for field in self))

    def distance(self, points: Array) -> Array:
        return (points * self.direction).sum(axis=1)

    def reached(self, points: Array) -> Array:
        """Whether each point is at its limit, to rounding."""
        return self.distance(points) >= self.limit - 1e-10 * np.abs(points).sum(axis=1)


class Found(NamedTuple):
    points: Array
    value: Array
    multipliers: Array
    converged: Array

    def take(self, problems: Array | slice) -> "Found":
        return Found(*(field[problems] for field in self))

    def put(self, problems: Array | slice, other: "Found") -> None:
        for field, values in zip(self, other, strict=True):
            field[problems] = values


def walk(
    sample: Sample,
    rays: Rays,
    points: Array,
    multipliers: Array | None = None,
    ceiling: Array | float = np.inf,
) -> Found:
    """Search from `points`. A start where l is infinite is returned as it is, not converged.

    A minimisation may stop as soon as its minimum is clearly above `ceiling`.
    """
    ceilings = np.broadcast_to(ceiling, len(points))
    parts = [
        _walk(
            sample.take(b),
            rays.take(b),
            points[b],
            None if multipliers is None else multipliers[b],
            ceilings[b],
        )
        for b in sample.batches(len(points))
    ]
    return parts[0] if len(parts) == 1 else Found(*map(np.concatenate, zip(*parts, strict=True)))


class _Brackets:
    """What each search knows of its crossing: inside at `inner`, outside at `outer`."""

    def __init__(self, points: Array, reach: Array) -> None:
        self.inner, self.outer = np.zeros(len(points)), np.full(len(points), np.inf)
        self.best = np.zeros_like(points)
        self.reach = reach
        self.restarts = np.zeros(len(points), dtype=int)


def _walk(sample: Sample, rays: Rays, points: Array, multipliers: Array | None, ceilings: Array) -> Found:
    state = evaluate(sample, points.copy(), multipliers)
    converged = np.zeros(len(points), dtype=bool)
    distance = rays.distance(points)
    radius = np.full(len(points), 2 * sample.bandwidth)
    brackets = _Brackets(points, 0.5 * np.maximum(distance, 1e-3 * sample.bandwidth))
    active = np.flatnonzero(np.isfinite(state.value))

    for _ in range(MAX_ROUNDS):
        if not active.size:
            break
        whole = len(active) == len(points)
        here, ray = (state, rays) if whole else (state.take(active), rays.take(active))
        step, gain, along = _steps(here, ray, radius[active])
        settled = gain < _TOLERANCE * (1 + 0.1 * here.value)
        distance = ray.distance(here.points)
        pinned = ray.reached(here.points)
        done = pinned & (settled | ((here.value - 5 * gain > ceilings[active]) & (gain < 0.02 * here.value)))
        moving = np.zeros(len(active), dtype=bool)
        if not pinned.all():
            move, back, arrived = _moves(
                here, ray, brackets, active, distance, gain, along, settled, ~pinned, sample.bandwidth
            )
            done |= arrived
            moving = (move != 0) | back
            step = np.where(back[:, None], brackets.best[active] - here.points, step + move[:, None] * along)
        if done.any():
            converged[active[done]] = True
            keep = ~done
            active, here, step, gain, moving = (
                active[keep],
                here.take(keep),
                step[keep],
                gain[keep],
                moving[keep],
            )
            if not active.size:
                break

        guess = (
            here.multipliers
            + (here.drift @ step[:, :, None])[:, :, 0] * (gain < 1)[:, None] * ~moving[:, None]
        )
        trial = evaluate(sample.take(active), here.points + step, guess)
        fall = here.value - trial.value
        accepted = np.where(
            moving, np.sqrt(trial.value) < np.sqrt(np.maximum(rays.cutoff[active], here.value)) + 1, fall > 0
        )
        length = np.sqrt((step * step).sum(axis=1))
        resize = np.where(
            fall > 0.4 * gain,
            np.maximum(radius[active], 3 * length),
            np.where(fall > 0.1 * gain, radius[active], length / 3),
        )
        radius[active] = np.where(
            moving, np.maximum(radius[active], 0.3 * np.minimum(length, sample.bandwidth)), resize
        )
        if moving.any():
            moved = np.abs((step * rays.direction[active]).sum(axis=1))
            reach = brackets.reach[active]
            brackets.reach[active] = np.where(
                moving, np.where(accepted, np.maximum(reach, 2 * moved), moved / 3), reach
            )
        if accepted.all():
            state.put(active, trial)
        else:
            state.put(active[accepted], trial.take(accepted))
    return Found(state.points, state.value, state.multipliers, converged)


def _steps(here: Surface, ray: Rays, radius: Array) -> tuple[Array, Array, Array]:
    """A damped Newton step in the free directions, its first-order gain, and the valley's direction."""
    pulled = ray.free @ here.hessian
    values, axes = np.linalg.eigh(pulled @ ray.free)
    axes = ray.free @ axes
    pair = np.concatenate([here.gradient[:, :, None], pulled @ ray.direction[:, :, None]], axis=2)
    pair = axes.transpose(0, 2, 1) @ pair
    damping = np.sqrt((pair * pair).sum(axis=1, keepdims=True))
    damping[:, 0, 0] /= radius
    damping[:, 0, 1] /= 10
    # Absolute curvature turns a saddle into a descent, and the damping keeps the step within the radius.
    size = np.abs(values)[:, :, None]
    solved = pair / (np.hypot(size, damping) + 1e-12 * size.max(axis=1, keepdims=True) + 1e-200)
    steps = axes @ solved
    return -steps[:, :, 0], (pair[:, :, 0] * solved[:, :, 0]).sum(axis=1), ray.direction - steps[:, :, 1]


def _moves(
    here: Surface,
    ray: Rays,
    brackets: _Brackets,
    active: Array,
    distance: Array,
    gain: Array,
    along: Array,
    settled: Array,
    loose: Array,
    bandwidth: float,
) -> tuple[Array, Array, Array]:
    """How far to move along each ray; which searches go back to their best point; which have arrived."""
    cutoff = np.where(loose, ray.cutoff, 0)
    profile = np.maximum(here.value - gain / 2, 1e-12)
    gap = profile - cutoff
    further = (here.value <= cutoff) & (distance > brackets.inner[active])
    brackets.inner[active[further]], brackets.best[active[further]] = distance[further], here.points[further]
    ready = loose & (settled | (gain < 0.4 * np.abs(gap)) | (gap < -2 * gain))
    outside = (gap > 0) & (settled | (gain < 0.02 * gap))
    brackets.outer[active[outside]] = distance[outside]
    inner, outer, reach = brackets.inner[active], brackets.outer[active], brackets.reach[active]

    # The root of the profile is nearly linear along the ray, except on the plateaus of a rough one.
    root = np.sqrt(profile)
    slope = (here.gradient * along).sum(axis=1) / (2 * root)
    flat = 0.15 * root / np.maximum(distance, 1e-300)
    target = distance + np.minimum(
        np.maximum((np.sqrt(cutoff) - root) / np.maximum(slope, flat), -reach), reach
    )
    narrow = 1e-7 * np.minimum(distance, 100 * bandwidth) + 1e-14 * distance
    closed = outer - inner < narrow
    arrived = loose & settled & (np.abs(gap) < 10 * _TOLERANCE * (1 + 0.1 * cutoff))

    # A search that has slipped into a higher valley returns to the furthest point known to be inside.
    slipped = closed | ((target < inner) & (slope > flat) & (inner > 0))
    back = ready & slipped & ~arrived & (brackets.restarts[active] < 3)
    brackets.restarts[active[back]] += 1
    brackets.outer[active[back]] = np.inf
    arrived |= loose & settled & ~back & (closed | (reach < narrow))

    wild = (target <= inner) | (target >= outer)
    target = np.where(wild, (inner + np.where(np.isfinite(outer), outer, distance)) / 2, target)
    return np.where(ready, np.minimum(target, ray.limit) - distance, 0), back, arrived

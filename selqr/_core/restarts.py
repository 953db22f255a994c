"""Escapes from local minima of the profile.

Another minimum nearby means that some row sits on the other side of the fit. So each restart carries one
row across, by the cheapest move, choosing the rows for which the likelihood gains most and the move costs
least. The choice is made from the rows themselves, so it is the same in any coordinates.
"""

import numpy as np

from selqr._core.arrays import Array
from selqr._core.sample import Sample
from selqr._core.surface import log_ratio
from selqr._core.walk import Found, Rays, walk

_SCREENED, _FOLLOWED = 8, 3
_MAX_PASSES = 6


def improve(sample: Sample, rays: Rays, found: Found, cov: Array, ceiling: float = np.inf) -> Found:
    """Restart each search until no restart finds a lower minimum. `cov` sets the cost of a move."""
    free_cov = _restricted(cov, rays.free)
    pending = np.flatnonzero(np.isfinite(found.value) & (found.value < ceiling) & rays.free.any(axis=(1, 2)))
    for _ in range(_MAX_PASSES):
        if not pending.size:
            break
        parts = [_proposals(sample, found, free_cov, pending[b]) for b in sample.batches(len(pending))]
        owners, points = map(np.concatenate, zip(*parts, strict=True))
        if not owners.size:
            break
        value, multipliers = log_ratio(sample.take(owners), points, found.multipliers[owners], 1e-3)
        hopeful = np.flatnonzero(value < 1.2 * found.value[owners] + 0.2)
        hopeful = hopeful[_first_few(owners[hopeful], value[hopeful], _FOLLOWED)]
        if not hopeful.size:
            break
        owners = owners[hopeful]
        fixed = rays.take(owners)._replace(limit=rays.take(owners).distance(points[hopeful]))
        tried = walk(
            sample.take(owners), fixed, points[hopeful], multipliers[hopeful], found.value[owners] - 0.003
        )

        lower = np.flatnonzero(tried.value < found.value[owners] - 1e-4)
        lower = lower[_first_few(owners[lower], tried.value[lower], 1)]
        pending = owners[lower]
        if pending.size:
            start = tried.take(lower)
            found.put(
                pending, walk(sample.take(pending), rays.take(pending), start.points, start.multipliers)
            )
    return found


def _restricted(cov: Array, free: Array) -> Array:
    """The covariance given the directions that are not free."""
    held = np.eye(len(cov)) - free
    tied = held @ cov
    return cov - tied.transpose(0, 2, 1) @ np.linalg.solve(tied @ held + free * np.trace(cov), tied)


def _first_few(owners: Array, values: Array, count: int) -> Array:
    """The positions of each owner's `count` lowest values."""
    order = np.lexsort((values, owners))
    ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return order[ranks < count]


def _proposals(sample: Sample, found: Found, free_cov: Array, problems: Array) -> tuple[Array, Array]:
    points, design, width = found.points[problems], sample.design, sample.bandwidth
    position = (points @ design - sample.response) / width
    lever = found.multipliers[problems] @ design
    wanted = -np.sign(lever)  # the edge of the band at which the row lowers l
    gain = 2 * np.abs(lever * (sample.kernel.cdf(position) - (wanted > 0)))
    if sample.weights is not None:
        gain *= sample.weights
    if (counts := sample.take(problems).counts) is not None:
        gain *= sample.to_rows(counts)
    moves = free_cov[problems] @ design
    variance = np.maximum((moves * design).sum(axis=1), 1e-300)
    shift = (0.8 * wanted - position) * width
    with np.errstate(over="ignore"):
        merit = np.where(position * wanted < 0, gain - 0.35 * shift * shift / variance, 0)
    owners, rows = np.nonzero(merit > 0.05)
    best = _first_few(owners, -merit[owners, rows], _SCREENED)
    owners, rows = owners[best], rows[best]
    scale = shift[owners, rows] / variance[owners, rows]
    return problems[owners], points[owners] + scale[:, None] * moves[owners, :, rows]

"""Ties in one sample that are heavy enough to move an interval for its quantile."""

import numpy as np

from selqr._core.arrays import Array

# Smoothing counts half of a tied value's points as below it, while the quantile may lie anywhere in the
# jump. A jump of 0.6 standard deviations of the count is an error of up to 0.3, and 95% coverage of 94%.
_JUMP = 0.6
_REACH = 2.0  # standard deviations of the count: the ranks that an interval spans


def tied_share(ordered: Array, mass: Array | None, size: float, q: float) -> float:
    """The share of the most repeated value near the quantile, or 0 if too small to matter.

    `ordered` is sorted, `mass` holds its weights, and `size` is the effective number of points.
    """
    deviation = np.sqrt(q * (1 - q) / size)
    shares = q + np.array([-1, 1]) * (_REACH * deviation + 0.5 / size)
    edges = None if mass is None else np.r_[0, np.cumsum(mass)] / mass.sum()
    ranks = np.floor(shares * len(ordered)).astype(int) if edges is None else edges.searchsorted(shares) - 1
    first, last = np.clip(ranks, 0, len(ordered) - 1)
    values = np.unique(ordered[first : last + 1])
    starts, stops = ordered.searchsorted(values), ordered.searchsorted(values, "right")
    share = float(((stops - starts) / len(ordered) if edges is None else edges[stops] - edges[starts]).max())
    constant = size > 1 and ordered[0] == ordered[-1]
    return share if constant or share >= max((3 - 1e-9) / size, _JUMP * deviation) else 0.0

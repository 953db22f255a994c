"""The moment conditions sum(e z) = 0, with e = G((x'b - y) / h) - q, and their derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from selqr._numerics.arrays import Array, blocks, product, weighted_gram
from selqr._numerics.draws import systematic_sample
from selqr._numerics.kernels import Kernel
from selqr._numerics.spacing import Spacing

_BEYOND = 1e9  # further than any move, and near enough that a move is not lost in rounding
_BATCH_CELLS = 1 << 17  # problems times rows: enough to repay NumPy's overhead, and still in cache


@dataclass(frozen=True, eq=False)
class Moments:
    """Rows in about orthonormal coordinates. Methods take `gaps`, the fitted values less the responses.

    Attributes
    ----------
    design, instruments : (columns, rows)
        x and z. They are one array unless the model has instruments.
    response : (rows,) or (problems, rows)
    bandwidth : float or (rows,)
    weights : (rows,), optional
        Multiplies each row's score.
    counts : (rows,) or (problems, rows), optional
        How often each row occurs: frequency weights, or one bootstrap sample for each problem.
    margins : two of (rows,), optional
        How far each response is above its left censoring limit, and below its right one.
    gated : bool
        Whether the limits act as in Whang's equation 37, not as in Powell's objective.
    offset : (columns,), optional
        The sum of the scores of rows that were left out as far from the fit.
    """

    design: Array
    instruments: Array
    response: Array
    q: float
    bandwidth: Any
    kernel: Kernel
    weights: Array | None = None
    counts: Array | None = None
    margins: tuple[Array, Array] | None = None
    gated: bool = False
    offset: Array | None = None

    by_row: ClassVar[bool] = True  # whether a row's score depends on that row alone

    @property
    def columns(self) -> int:
        return self.design.shape[0]

    @property
    def rows(self) -> int:
        return self.design.shape[1]

    @property
    def concentrated_count(self) -> int:
        """The number of parameters that have no column."""
        return 0

    @property
    def convex(self) -> bool:
        """Whether the loss is, whose gradient is sum(e x)."""
        return self.kernel.nonnegative and self.margins is None

    @cached_property
    def mass(self) -> Array | None:
        """Each row's weight in the sum of the scores."""
        return product(self.weights, self.counts)

    def gaps(self, points: Array) -> Array:
        gaps = points @ self.design
        gaps -= self.response
        return self.concentrated(gaps)

    def concentrated(self, gaps: Array) -> Array:
        """With any parameters that have no column fitted again."""
        return gaps

    def within(self, values: Array, heights: Array | None) -> Array:
        """What those parameters leave of `values`, by least squares with the rows' `heights` as weights."""
        return values

    def levelled(self, kernel: Array, pooled: Array) -> tuple[Array, Array]:
        """The factor for the `kernel` estimate of the densities, and the `pooled` one, at one level.

        It is the pooled one's, since the rows that the fit passes through inflate the other.
        """
        level = pooled.sum(axis=-1, keepdims=True) / np.maximum(kernel.sum(axis=-1, keepdims=True), 1e-300)
        return np.minimum(level, 1e6), pooled

    def spacing(
        self, residuals: Array, mass: Array | None, size: float, far: tuple[float, float] = (0, 0)
    ) -> Spacing:
        """Of these rows' residuals. The other arguments are those of `Spacing`."""
        return Spacing(residuals, mass, size, self.columns, self.q, far)

    def shared_scale(self, residuals: Array) -> Array | None:
        """Each row's relative spread, if the scores are not `by_row`; None if they are all alike."""
        return None

    def subsample(self, importance: Array, size: int) -> Self:
        """About `size` rows drawn in proportion to their mass times `importance`, weighted to undo that."""
        chosen, copies = systematic_sample(product(importance, self.mass), size)
        return replace(
            self.select(chosen), counts=None, weights=2 * self.columns * copies / importance[chosen]
        )

    def errors(self, gaps: Array) -> Array:
        """The factor e that multiplies x in each row's score."""
        errors = self.kernel.cdf(gaps / self.bandwidth)
        errors -= self.q
        if self.margins is not None:
            left, right = (self.kernel.cdf(position) for position in self._inside(gaps))
            if self.gated:
                errors *= left * right
            else:  # Powell's loss is the check loss, less its rise once the fit has passed a limit
                errors += self.q * (1 - left) - (1 - self.q) * (1 - right)
        if self.weights is not None:
            errors *= self.weights
        return errors

    def derivative(self, gaps: Array, order: int = 1) -> Array:
        """The first or second derivative of `errors` in the fitted value."""
        kernel, position = self.kernel, gaps / self.bandwidth
        shape = (kernel.pdf, kernel.slope)[order - 1]
        found = shape(position)
        if self.margins is not None and not self.gated:
            left, right = self._inside(gaps)
            found -= self.q * shape(left) - (-1) ** order * (1 - self.q) * shape(right)
        elif self.margins is not None:
            value, first, second = kernel.cdf(position) - self.q, kernel.pdf(position), found
            for sign, inside in zip((1, -1), self._inside(gaps), strict=True):
                gate, rise = kernel.cdf(inside), sign * kernel.pdf(inside)
                second = second * gate + 2 * first * rise + value * kernel.slope(inside)
                first, value = first * gate + value * rise, value * gate
            found = (first, second)[order - 1]
        found *= product(self.bandwidth**-order, self.weights)
        return found

    def total(self, errors: Array) -> Array:
        """The sum of the scores, (problems, instruments)."""
        total = product(errors, self.counts) @ self.instruments.T
        return total if self.offset is None else total + self.offset

    def heights(self, gaps: Array) -> Array:
        """Each row's f in the exact Jacobian, with its weight and its repeats."""
        return product(self.derivative(gaps), self.counts)

    def jacobian(self, heights: Array) -> Array:
        """D = sum(f z x') for each row of `heights`, (problems, instruments, columns)."""
        return weighted_gram(self.instruments, heights, self.design)

    def rise(self, points: Array) -> Array:
        """The smoothed loss at each point less that at the origin: Powell's, under censoring."""
        change, area, width = points @ self.design, self.kernel.area, self.bandwidth

        def gain(start: Array, sign: int) -> Array:
            start = np.clip(start, -_BEYOND, _BEYOND)
            return width * (area((start + sign * change) / width) - area(start / width))

        rises = gain(-self.response, 1) - self.q * change
        if self.margins is not None:
            left, right = self.margins[0] - self.response, self.margins[1] + self.response
            rises -= self.q * gain(-left, -1) + (1 - self.q) * gain(-right, 1)
        total = product(rises, self.mass).sum(axis=1)
        return total if self.offset is None else total + points @ self.offset

    def exact_rise(self, points: Array) -> Array:
        """`rise` for the unsmoothed check loss, without limits."""
        gaps = self.gaps(points)
        rises = np.maximum(gaps, 0) - np.maximum(-self.response, 0) - self.q * (gaps + self.response)
        total = product(rises, self.mass).sum(axis=1)
        return total if self.offset is None else total + points @ self.offset

    def gate(self, gaps: Array) -> Array | None:
        """How far inside its limits each row is fitted, from 0 to 1; None without limits."""
        return None if self.margins is None else product(*map(self.kernel.cdf, self._inside(gaps)))

    def clearance(self, gaps: Array) -> Array:
        """How far each row's fitted value can move before its score changes."""
        distance = np.abs(gaps)
        if self.margins is not None:
            left, right = self.margins
            distance = np.minimum(distance, np.minimum(np.abs(gaps + left), np.abs(gaps - right)))
        return distance - self.bandwidth

    def _inside(self, gaps: Array) -> tuple[Array, Array]:
        assert self.margins is not None
        return (self.margins[0] + gaps) / self.bandwidth, (self.margins[1] - gaps) / self.bandwidth

    def with_columns(self, design: Array) -> Self:
        """For regressors that are their own instruments."""
        return replace(self, design=design, instruments=design)

    def select(self, chosen: Array) -> Self:
        """The rows at the positions `chosen`."""
        design = self.design.take(chosen, axis=1)
        return replace(
            self,
            design=design,
            instruments=design if self.instruments is self.design else self.instruments.take(chosen, axis=1),
            response=self.response[chosen],
            bandwidth=self.bandwidth[chosen] if np.ndim(self.bandwidth) else self.bandwidth,
            weights=None if self.weights is None else self.weights[chosen],
            counts=None if self.counts is None else self.counts[chosen],
            margins=None if self.margins is None else (self.margins[0][chosen], self.margins[1][chosen]),
        )

    def take(self, problems: Array | slice) -> Self:
        """For some problems of a batch, if each has its own responses or counts."""
        own = {name: getattr(self, name) for name in ("response", "counts")}
        own = {name: values[problems] for name, values in own.items() if np.ndim(values) == 2}
        return replace(self, **own) if own else self

    def batches(self, problems: int, depth: int = 1) -> list[slice]:
        """Split a batch whose problems each hold `depth` numbers a row, and a matrix of the columns."""
        cells = max(depth * self.rows, self.columns**2)
        # A wide design is read once for a whole batch, so it repays a batch as large as itself.
        return blocks(problems, max(1, max(_BATCH_CELLS, self.design.size // 4) // cells))

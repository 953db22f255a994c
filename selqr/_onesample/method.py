"""What every one-sample method provides."""

from typing import NamedTuple, Protocol


class Ends(NamedTuple):
    """A two-sided interval. Unless `connected`, it encloses several pieces."""

    low: float
    high: float
    connected: bool = True


class Evidence(NamedTuple):
    """A two-sided test. `above` says that the null value is on the side of the upper end."""

    statistic: float
    pvalue: float
    above: bool


class Method(Protocol):
    """A value lies within ``ends(alpha)`` exactly when its p-value is at least alpha."""

    @property
    def estimate(self) -> float: ...

    @property
    def bandwidth(self) -> float | None: ...

    def ends(self, alpha: float) -> Ends: ...

    def test(self, value: float) -> Evidence: ...

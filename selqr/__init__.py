"""Smoothed empirical likelihood quantile regression for statsmodels."""

from selqr._exceptions import (
    ConvergenceWarning,
    DegenerateDataWarning,
    DisconnectedSetWarning,
    FailedDrawsWarning,
    QuantileCrossingWarning,
    SELWarning,
    SmallSampleWarning,
    UnboundedIntervalWarning,
    UnidentifiedQuantileError,
)

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DegenerateDataWarning",
    "DisconnectedSetWarning",
    "FailedDrawsWarning",
    "QuantileCrossingWarning",
    "SELWarning",
    "SmallSampleWarning",
    "UnboundedIntervalWarning",
    "UnidentifiedQuantileError",
]

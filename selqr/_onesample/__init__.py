"""Intervals and tests for one quantile of one sample."""

from selqr._onesample.api import quantile_ci, quantile_test
from selqr._onesample.results import QuantileInterval, QuantileTest

__all__ = ["QuantileInterval", "QuantileTest", "quantile_ci", "quantile_test"]

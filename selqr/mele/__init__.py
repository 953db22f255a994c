"""Maximum empirical likelihood estimation and testing, after Peng and Schick (2018).

`fit` takes your own constraints, smooth or not. The other functions are the paper's examples.

Examples
--------
>>> import numpy as np
>>> from selqr import mele
>>> x = np.random.default_rng(0).normal(size=200)
>>> known, unknown = mele.quantile_given_mean(x, mean=0), mele.quantiles(x)
>>> bool(known.bse.iloc[0] < unknown.bse.iloc[0])
True
"""

from selqr.mele._fit import fit
from selqr.mele._ready_made import (
    mean_given_median,
    quantile_given_mean,
    quantile_given_median,
    quantiles,
    residual_quantile,
)
from selqr.mele._results import MELEResults, RatioTestResult
from selqr.mele._shape_tests import mean_median_test, quartile_symmetry_test

__all__ = [
    "MELEResults",
    "RatioTestResult",
    "fit",
    "mean_given_median",
    "mean_median_test",
    "quantile_given_mean",
    "quantile_given_median",
    "quantiles",
    "quartile_symmetry_test",
    "residual_quantile",
]

"""Seeded data that several test files use."""

import numpy as np
import statsmodels.api as sm

ENGEL = sm.datasets.engel.load_pandas().data


def regression(seed, n=150, k=3):
    """Heteroskedastic, heavy-tailed errors around coefficients of 1."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])
    return x.sum(axis=1) + np.exp(0.3 * x[:, -1]) * rng.standard_t(4, n), x

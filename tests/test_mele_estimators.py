"""The ready-made estimators, against closed forms, brute force and invariances."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import xlogy

import selqr
from selqr import mele

METHODS = ["gmele", "gomele", "lsmele", "mele"]


def sample(n=60, seed=0):
    return np.random.default_rng(seed).gamma(4, size=n)


def multinomial_ratio(counts, shares):
    return 2 * xlogy(counts, counts / (counts.sum() * np.asarray(shares))).sum()


def midpoints(x):
    return np.convolve(np.sort(x), [0.5, 0.5], "valid")


def test_quantile_ratio_is_the_formula_of_example_5_1():
    x = sample()
    expected = [multinomial_ratio(np.array([k, 60 - k]), [0.3, 0.7]) for k in range(1, 60)]
    res = mele.quantiles(x, 0.3)
    np.testing.assert_allclose(res.el_ratio(midpoints(x)), expected, atol=1e-9)
    assert res.el_ratio(x.max() + 1) == np.inf


@pytest.mark.parametrize("n", [40, 41])
def test_sample_median_is_the_mele(n):
    x = sample(n)
    assert mele.quantiles(x, method="mele").params.item() == pytest.approx(np.median(x))


@pytest.mark.parametrize("seed", range(3))
def test_joint_quantiles_reach_the_best_counts(seed):
    best = min(
        multinomial_ratio(np.array([a, b - a, 37 - b]), [0.3, 0.35, 0.35])
        for a, b in itertools.combinations(range(1, 37), 2)
    )
    res = mele.quantiles(sample(37, seed), [0.3, 0.65])
    assert res.el_ratio(res.params) == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize(("n", "seed"), [(30, 0), (50, 1), (800, 2)])
def test_mele_is_the_best_of_all_gaps(n, seed):
    x = sample(n, seed)
    for res in (
        mele.quantile_given_mean(x, 0.4, mean=4, method="mele"),
        mele.quantile_given_median(x, 0.75, median=3.67, method="mele"),
    ):
        assert res.el_ratio(res.params.item()) == pytest.approx(res.el_ratio(midpoints(x)).min(), abs=1e-9)


def test_mean_given_median_averages_the_two_sides():
    x = sample()
    res = mele.mean_given_median(x, median=3.5)
    assert res.params.item() == pytest.approx((x[x > 3.5].mean() + x[x < 3.5].mean()) / 2, abs=1e-6)
    assert res.weights[x > 3.5].sum() == pytest.approx(0.5)
    assert res.weights @ x == pytest.approx(res.params.item())
    sides = np.array([(x > 3.5).sum(), (x < 3.5).sum()])
    assert res.overid_test().statistic == pytest.approx(multinomial_ratio(sides, [0.5, 0.5]))


def test_lsmele_is_the_closed_form_of_section_3():
    x, design = sample(), np.array([-1, -0.4, 0.4, 1])
    res = mele.mean_given_median(x, median=3.5, method="lsmele", design=design)
    t = design * x.std(ddof=1)
    r = (res.el_ratio(x.mean()) - res.el_ratio(x.mean() + t / np.sqrt(60))) / 2
    step = (t @ r) * (t**4).sum() / (2 * (t**2 @ r) * (t**2).sum() * np.sqrt(60))
    assert res.params.item() == pytest.approx(x.mean() - step)


def test_guided_search_keeps_to_its_radius_and_says_when_that_misses_the_peak():
    x = np.random.default_rng(1).normal(size=400)
    with pytest.warns(selqr.ConvergenceWarning, match="peaks"):
        res = mele.mean_given_median(x, median=0.3, radius=0.5)
    assert res.params.item() == pytest.approx(x.mean() + 0.5 * stats.sem(x))
    assert not res.converged
    assert "did not converge" in str(res.summary())


def test_standard_errors_match_the_printed_asymptotic_variances():
    n = 20_000
    x = stats.norm.ppf((np.arange(n) + 0.5) / n)
    density = stats.norm.pdf(stats.norm.ppf(0.75))
    for res, variance in [
        (mele.quantiles(x), np.pi / 2),
        (mele.quantile_given_mean(x, mean=0, method="lsmele"), np.pi / 2 - 1),
        (mele.quantile_given_median(x, 0.75, median=0, method="lsmele"), (3 / 16 - 1 / 16) / density**2),
        (mele.mean_given_median(x, median=0, method="lsmele"), 1 - 2 / np.pi),
        (mele.residual_quantile(x), np.pi / 2 - 1),
    ]:
        assert n * res.bse.item() ** 2 == pytest.approx(variance, rel=0.01)


def test_residual_quantile_is_that_of_least_squares_with_or_without_a_constant():
    x, error = np.random.default_rng(0).normal(size=(2, 61))
    y = 1 + 2 * x + error
    expected = np.median(y - np.polyval(np.polyfit(x, y, 1), x))
    assert mele.residual_quantile(y, x).params.item() == pytest.approx(expected)
    assert mele.residual_quantile(y, np.c_[np.ones(61), x, 2 * x]).params.item() == pytest.approx(expected)
    res = mele.residual_quantile(y, x, method="gmele", radius=1)
    grid = expected + np.linspace(-0.1, 0.1, 501)
    assert res.el_ratio(res.params.item()) <= res.el_ratio(grid).min() + 1e-5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "estimator",
    [
        lambda x, move, method: mele.quantiles(x, [0.3, 0.6], method=method),
        lambda x, move, method: mele.quantile_given_mean(x, mean=move(4), method=method),
        lambda x, move, method: mele.quantile_given_median(x, 0.75, median=move(3.67), method=method),
        lambda x, move, method: mele.mean_given_median(x, median=move(3.67), method=method),
    ],
)
def test_equivariance(estimator, method):
    x = sample(71)
    base = estimator(x, float, method).summary_frame()
    shift, scale = 5.0, 1e-4
    moved = estimator(shift + scale * x, lambda v: shift + scale * v, method).summary_frame()
    moved[["coef", "low", "high"]] -= shift
    np.testing.assert_allclose(moved / scale, base, atol=1e-5)


def test_residual_quantile_follows_the_scale_and_ignores_the_line():
    x, y = np.random.default_rng(0).normal(size=(2, 80))
    base = mele.residual_quantile(y, x, 0.7).summary_frame()
    moved = mele.residual_quantile(1e6 * (y + 3 - x), 1e-3 * x + 9, 0.7).summary_frame()
    np.testing.assert_allclose(moved / 1e6, base, atol=1e-6)


def test_interval_ends_are_where_the_test_turns():
    res = mele.quantiles(sample(100), [0.25, 0.75])
    for name, ends in res.conf_int(0.1).iterrows():
        for end in ends:
            assert res.el_test({name: end}).pvalue == pytest.approx(0.1, abs=1e-6)


def test_intervals_cover():
    rng = np.random.default_rng(0)
    fits = (mele.quantile_given_mean(rng.exponential(size=50), mean=1, method="mele") for _ in range(150))
    covered = sum(res.el_test(np.log(2)).pvalue > 0.2 for res in fits)
    assert stats.binomtest(covered, 150, 0.8).pvalue > 0.01


def test_end_beyond_the_data_is_infinite():
    with pytest.warns(selqr.SmallSampleWarning, match="beyond"):
        res = mele.quantiles(sample(20), 0.9)
    with pytest.warns(selqr.UnboundedIntervalWarning):
        low, high = res.conf_int().iloc[0]
    assert low < res.params.item() < high == np.inf
    assert res.el_test(1e9).pvalue == pytest.approx(2 * 0.9**20)


def test_ties_are_named():
    with pytest.warns(selqr.DegenerateDataWarning, match="tie at"):
        mele.quantiles(np.random.default_rng(0).poisson(3, 200))


def test_data_is_untouched_and_missing_values_can_be_omitted():
    x = pd.Series([*sample(), None], dtype="Float64")
    before = x.copy()
    res = mele.quantiles(x, nan_policy="omit")
    pd.testing.assert_series_equal(x, before)
    assert (res.nobs, res.params.item()) == (60, pytest.approx(np.median(sample())))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(res)).conf_int(), res.conf_int())


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: mele.quantiles([]), ValueError, "x needs at least"),
        (lambda x: mele.quantiles(list("abcdef")), TypeError, "x must hold real numbers"),
        (lambda x: mele.quantiles([*x, np.nan]), ValueError, "nan_policy"),
        (lambda x: mele.quantiles([*x, np.inf]), ValueError, "infinite"),
        (lambda x: mele.quantiles(x.reshape(2, -1)), ValueError, "one-dimensional"),
        (lambda x: mele.quantiles(np.ones(9)), ValueError, "constant"),
        (lambda x: mele.quantiles(x, 90), ValueError, "pass 0.9"),
        (lambda x: mele.quantiles(x, 0.999), ValueError, "too extreme"),
        (lambda x: mele.quantiles(x, [0.5, 0.5]), ValueError, "must differ"),
        (lambda x: mele.quantiles(x, tau=0.5), TypeError, "Did you mean 'q'"),
        (lambda x: mele.quantiles(x, method="best"), ValueError, "method must be"),
        (lambda x: mele.quantiles(x, method="mele", radius=1), ValueError, "radius applies"),
        (lambda x: mele.quantiles(x, method="lsmele", design=[1]), ValueError, "design needs"),
        (lambda x: mele.quantiles(x, smoothing=0), ValueError, "smoothing must be"),
        (lambda x: mele.quantiles(x).overid_test(), ValueError, "nothing to test"),
        (lambda x: mele.quantiles(x).el_test({"median": 1}), ValueError, "parameters are"),
        (lambda x: mele.quantiles(x).conf_int(level=0.9), TypeError, "Did you mean 'alpha'"),
        (lambda x: mele.quantile_given_mean(x, mean=-1), ValueError, "inside the range"),
        (lambda x: mele.quantile_given_median(x, 0.5, median=3), ValueError, "differ from 0.5"),
        (lambda x: mele.mean_given_median(x, median=np.nan), ValueError, "median must be"),
        (lambda x: mele.residual_quantile(x, x[:-1]), ValueError, "exog must have"),
        (lambda x: mele.residual_quantile(2 * x, x), ValueError, "fitted exactly"),
        (lambda x: mele.residual_quantile(pd.Series(x), pd.Series(x)[::-1]), ValueError, "same index"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(sample())

"""A user's own constraints, against statsmodels, SciPy and the ready-made estimators."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import selqr
from selqr import mele


def normal(n=80, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def moments(x, params):
    mean, variance = params
    return [x - mean, (x - mean) ** 2 - variance]


def common_centre(x, centre):
    return [np.sign(x - centre), x - centre]


@pytest.mark.filterwarnings("ignore:DescStat:FutureWarning")
def test_mean_matches_owens_interval_in_statsmodels():
    x = np.exp(normal())
    res = mele.fit(lambda x, mean: x - mean, list(x), 0)
    assert res.smooth and res.converged
    assert (res.params.item(), res.bse.item()) == pytest.approx((x.mean(), stats.sem(x, ddof=0)), abs=1e-6)
    owen = sm.emplike.DescStat(x)
    np.testing.assert_allclose(res.conf_int(calibration="chi2").iloc[0], owen.ci_mean(), rtol=1e-6)
    test = res.el_test(1.5, calibration="chi2")
    assert (test.statistic, test.pvalue) == pytest.approx(owen.test_mean(1.5)[:2])
    assert res.el_test(-1).pvalue == 0


@pytest.mark.filterwarnings("ignore:DescStat:FutureWarning")
def test_profile_over_the_mean_matches_statsmodels():
    x = 50 + 3 * normal()
    res = mele.fit(moments, x, pd.Series({"mean": 0, "variance": 1}))
    np.testing.assert_allclose(res.params, [x.mean(), x.var()], rtol=1e-6)
    expected = sm.emplike.DescStat(x).test_var(11)[0]
    assert res.el_test({"variance": 11}).statistic == pytest.approx(expected, abs=1e-5)


def test_covariance_of_least_squares_is_whites():
    design = sm.add_constant(1e3 * normal(seed=1))
    y = design @ [1, 0.01] + normal() * np.abs(design[:, 1]) / 1e3
    res = mele.fit(lambda d, b: (d[0] - d[1] @ b)[:, None] * d[1], (y, design), [0, 0])
    np.testing.assert_allclose(
        res.cov_params(), sm.OLS(y, design).fit(cov_type="HC0").cov_params(), rtol=1e-4
    )
    np.testing.assert_allclose(
        res.conf_int(method="wald"), sm.OLS(y, design).fit(cov_type="HC0").conf_int(), rtol=1e-4
    )


@pytest.mark.parametrize("method", ["mele", "gmele", "gomele", "lsmele"])
def test_vector_estimators_agree_with_a_general_optimiser(method):
    x = 2 + normal(400)
    res = mele.fit(lambda x, p: [*moments(x, p), (x - p[0]) ** 3], x, [0, 3], method=method)
    best = optimize.minimize(res.el_ratio, [2, 1], method="Nelder-Mead", options={"xatol": 1e-6})
    assert np.abs((res.params - best.x) / res.bse).max() < (0.1 if method == "lsmele" else 1e-3)
    assert res.overid_test().statistic == pytest.approx(best.fun, abs=1e-6)


def test_jumping_constraints_agree_with_the_ready_made_estimator():
    x = 1e6 + normal(150)
    res = mele.fit(lambda x, t: [(x <= t) - 0.75, x - 1e6], x, 0)
    ready = mele.quantile_given_mean(x, 0.75, mean=1e6)
    assert not res.smooth
    assert res.el_ratio(res.params.item()) == pytest.approx(ready.el_ratio(ready.params.item()))
    np.testing.assert_allclose(res.conf_int(), ready.conf_int(), rtol=0, atol=0.2 * ready.bse.item())
    assert res.overid_test().statistic == pytest.approx(ready.overid_test().statistic, abs=0.01)


def test_median_regression_from_a_far_start():
    design = sm.add_constant(np.linspace(2000, 2020, 120))
    y = design @ [500, 2] + normal(120)
    res = mele.fit(lambda d, b: np.sign(d[0] - d[1] @ b)[:, None] * d[1], (y, design), [0, 0])
    assert np.abs((res.params - sm.QuantReg(y, design).fit().params) / res.bse).max() < 0.5
    assert res.bse.iloc[1] == pytest.approx(np.sqrt(np.pi / 2 / 120) / design[:, 1].std(), rel=0.4)


def test_nan_marks_parameters_that_are_not_allowed():
    x = np.exp(normal())
    res = mele.fit(lambda x, t: np.log(x) - np.log(t), x, 1000)
    logs = mele.fit(lambda x, t: np.log(x) - t, x, 0)
    np.testing.assert_allclose(np.log(res.conf_int()), logs.conf_int(), atol=1e-6)
    assert res.el_ratio(-1) == np.inf


def test_equivariance_with_jumping_constraints():
    x = normal()
    base = mele.fit(common_centre, x, 0.1).summary_frame()
    moved = mele.fit(common_centre, 7e4 + 1e3 * x, 7e4 + 100).summary_frame()
    moved[["coef", "low", "high"]] -= 7e4
    np.testing.assert_allclose(moved / 1e3, base, atol=1e-6)


def test_unrefined_start_is_the_preliminary_estimate():
    assert mele.fit(common_centre, normal(), 0.2, refine=False).start.item() == 0.2


def test_submodel_test_is_the_restricted_models_test_of_fit():
    counts = np.random.default_rng(0).poisson(3, 150)
    test = mele.fit(moments, counts, [1, 1]).submodel_test(lambda t: [np.exp(t), np.exp(t)], 0)
    restricted = mele.fit(lambda x, t: moments(x, [t, t]), counts, 1)
    assert (test.df, test.statistic) == (1, pytest.approx(restricted.overid_test().statistic, abs=1e-7))
    np.testing.assert_allclose(test.params, restricted.params.item(), rtol=1e-5)


def weak_instrument(seed, strength):
    z, error, noise = np.random.default_rng(seed).normal(size=(3, 100))
    x = strength * z + 2 * error + 0.3 * noise
    return mele.fit(lambda d, slope: (d[0] - slope * d[1]) * d[2], (error, x, z), 0)


def test_weak_instruments_give_an_infinite_interval():
    res = weak_instrument(0, 0.05)
    with pytest.warns(selqr.SELWarning) as caught:
        assert res.conf_int().iloc[0].tolist() == [-np.inf, np.inf]
    assert selqr.UnboundedIntervalWarning in {warning.category for warning in caught}
    assert (res.el_ratio([-1e9, 1e9]) < 3.84).all()


def test_separate_pieces_are_enclosed():
    x = 1 + normal()
    res = mele.fit(lambda x, t: x - t * t, x, 1)
    low, high = sm.emplike.DescStat(x).ci_mean()
    with pytest.warns(selqr.DisconnectedSetWarning):
        ends = res.conf_int(calibration="chi2").iloc[0]
    assert low > 0
    np.testing.assert_allclose(ends, [-np.sqrt(high), np.sqrt(high)], rtol=1e-6)


def test_results_do_not_share_the_callers_data():
    x = normal()
    expected = mele.fit(lambda x, t: x - t, x, 0).conf_int()
    res = mele.fit(lambda x, t: x - t, x, 0)
    x += 5
    pd.testing.assert_frame_equal(res.conf_int(), expected)


def test_names_stay_text_in_every_format():
    names = ["<b>50%_&", '=1+1,"x"']
    summary = mele.fit(moments, normal(), [0, 1], names=names).summary()
    assert all(name in summary.as_text() for name in names)
    assert "&lt;b&gt;50%_&amp;" in summary.as_html() and "<b>" not in summary._repr_html_()
    assert r"\textless{}b\textgreater{}50\%\_\&" in summary.as_latex()
    assert [row[0] for row in csv.reader(io.StringIO(summary.as_csv()))][-2:] == [names[0], "'" + names[1]]


@pytest.mark.parametrize(
    ("constraints", "start", "options", "error", "message"),
    [
        (None, 0, {}, TypeError, "constraints must be a function"),
        (moments, [0, np.nan], {}, ValueError, "start must be"),
        (moments, [0, 1], {"names": ["a"]}, ValueError, "names must be"),
        (moments, [0, 1], {"smooth": "yes"}, ValueError, "smooth must be"),
        (moments, [0, 1], {"metod": "mele"}, TypeError, "Did you mean 'method'"),
        (lambda x, t: (x - t).mean(), 0, {}, ValueError, "row per observation"),
        (lambda x, p: np.array(moments(x, p)), [0, 1], {}, ValueError, "row per observation"),
        (lambda x, p: x - p[0], [0, 1], {}, ValueError, "column or more per parameter"),
        (lambda x, t: x[x > t], 0, {}, ValueError, "same shape"),
        (lambda x, t: np.log(x) - t, 0, {}, ValueError, "not finite at start"),
        (lambda x, t: [x - t, 2 * (x - t)], 0, {}, ValueError, "redundant"),
        (lambda x, p: [x - p.sum(), (x - p.sum()) ** 3], [0, 1], {}, ValueError, "do not identify"),
        (lambda x, t: [x - t, x * x + 1], 0, {}, ValueError, "No weighting"),
        (lambda x, t: (x.round() <= t) - 0.5, 0.3, {}, ValueError, "tied data"),
    ],
)
def test_bad_input(constraints, start, options, error, message):
    with pytest.raises(error, match=message):
        mele.fit(constraints, normal(200), start, **options)

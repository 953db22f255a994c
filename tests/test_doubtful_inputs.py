"""Inputs that are accepted but cannot mean what the user thinks: each gets a warning, or is traceable."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from statsmodels.imputation import mice

from selqr import (
    CensoredSELQuantReg,
    DegenerateDataWarning,
    IVSELQuantReg,
    SELQuantReg,
    SELWarning,
    UnidentifiedQuantileError,
)
from tests.default_tables import frame


@pytest.mark.parametrize(("side", "sign"), [("left", 1), ("right", -1)])
@pytest.mark.parametrize("none", [-np.inf, -999])
def test_limits_known_only_for_the_censored_rows(engine, side, sign, none):
    x, e, u = np.random.default_rng(0).normal(size=(3, 600))
    y, limit = 5 + x + e, 4.3 + x + u
    data = pd.DataFrame({"x": x, "y": sign * np.maximum(y, limit), "all": sign * limit})
    data["some"] = sign * np.where(y < limit, limit, none)
    assert CensoredSELQuantReg.from_formula("y ~ x", data, **{side: "all"}).fit().converged
    with pytest.warns(SELWarning, match=f"`{side}` limit seems to be known only"):
        CensoredSELQuantReg.from_formula("y ~ x", data, **{side: "some"}).fit()


def test_a_limit_in_other_units_than_the_response(engine):
    data = frame(600).assign(pay=lambda rows: np.minimum(np.exp(rows.y), 50))
    with pytest.warns(DegenerateDataWarning, match="pile up at 3.91.* not the `right` limit"):
        CensoredSELQuantReg.from_formula("np.log(pay) ~ x", data, right=50).fit(0.3)
    assert CensoredSELQuantReg.from_formula("np.log(pay) ~ x", data, right=np.log(50)).fit(0.3).converged


def test_an_error_about_identification_counts_the_dropped_rows(engine):
    data = frame(300).assign(
        top=lambda rows: rows.y.clip(1), limit=lambda rows: np.where(rows.y < 1, 1, np.nan)
    )
    with pytest.raises(UnidentifiedQuantileError, match=f"{data.limit.isna().sum()} rows were dropped"):
        CensoredSELQuantReg.from_formula("top ~ x", data, left="limit").fit()


@pytest.mark.filterwarnings("ignore::selqr.DegenerateDataWarning")
@pytest.mark.parametrize("seed", range(3))
def test_censored_repeats_are_repeated_rows(seed):
    data = frame(300, seed).assign(y=lambda rows: rows.y.clip(2.2))
    options = {"left": 2.2, "weights": "w", "groups": "g", "q": 0.4}
    short = CensoredSELQuantReg.from_formula("y ~ x + d", data, freq_weights="f", **options).fit()
    long = CensoredSELQuantReg.from_formula("y ~ x + d", data.loc[data.index.repeat(data.f)], **options).fit()
    np.testing.assert_allclose(short.params, long.params, atol=1e-6)


def test_options_without_effect_warn():
    res = SELQuantReg.from_formula("y ~ x", frame(200)).fit()
    for target in (res, res.get_prediction({"x": [1]})):
        with pytest.warns(SELWarning, match="no effect with method='wald'"):
            target.conf_int(method="wald", calibration="bootstrap")
    with pytest.warns(SELWarning, match="draws nothing"):
        assert "draws" not in str(res.summary(calibration="chi2", n_draws=50))
    panel = frame(400).assign(t=np.arange(400) // 40)
    with pytest.warns(SELWarning, match="time has no effect"):
        SELQuantReg.from_formula("y ~ x", panel, absorb="g", time="t", bias_correction=False).fit()


def test_a_summary_reports_only_what_was_done():
    data = frame(2000)
    assert "draws" not in str(IVSELQuantReg.from_formula("y ~ [d ~ z]", data).fit().summary(n_draws=50))
    assert "(500 draws)" in str(SELQuantReg(data.y[:60]).fit(0.93).summary(n_draws=500))
    assert "efficient" in str(SELQuantReg.from_formula("y ~ x", data).fit(efficient=True).summary())
    assert "efficient" not in str(SELQuantReg.from_formula("z ~ x", data).fit(efficient=True).summary())


def test_every_row_that_is_left_out_can_be_traced(engine):
    data = frame(400)
    data.loc[[3, 50], "x"], data.loc[[7, 60], "g"] = np.nan, [98, 99]
    by_formula = SELQuantReg.from_formula("y ~ x", data, absorb="g")
    by_arrays = SELQuantReg(data.y.to_numpy(), data.x.to_numpy(), absorb=data.g.to_numpy(), missing="drop")
    for model in (by_formula, by_arrays):
        assert model.data.missing_row_idx == [3, 7, 50, 60]
        np.testing.assert_array_equal(model.endog, data.y.drop([3, 7, 50, 60]))


def test_standard_errors_on_dask_are_those_in_memory():
    data = frame(100_000)
    lazy, held = (
        SELQuantReg.from_formula("y ~ x + d", rows).fit() for rows in (dd.from_pandas(data, 4), data)
    )
    np.testing.assert_allclose(lazy.bse, held.bse, rtol=0.03)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_multiple_imputation():
    data = frame(400)[["y", "x", "d"]]
    whole = SELQuantReg.from_formula("y ~ x + d", data).fit()
    data.loc[::7, "x"] = np.nan
    pooled = mice.MICE("y ~ x + d", SELQuantReg, mice.MICEData(data)).fit(n_burnin=2, n_imputations=3)
    np.testing.assert_allclose(pooled.params, whole.params, atol=3 * whole.bse.max())
    with pytest.raises(ValueError, match="start_params"):
        whole.model.fit(start_params=[0])


@pytest.mark.parametrize(
    "kind", [lambda s: s, np.asarray, list, lambda s: s.astype("Int64"), lambda s: s[::-1]]
)
def test_a_subset_of_zeros_and_ones_is_an_indicator(kind):
    data = frame(200)
    indicator = (data.x > data.x.median()).astype(float).mask(data.index == 3)
    found, expected = (SELQuantReg.from_formula("y ~ x", data, s) for s in (kind(indicator), indicator == 1))
    np.testing.assert_array_equal(found.endog, expected.endog)


def test_a_subset_that_is_a_factor_is_warned_of_and_a_resample_is_not():
    data = frame(200)
    with pytest.warns(SELWarning, match="read as labels of rows"):
        SELQuantReg.from_formula("y ~ 1", data, subset=1 + data.index.to_numpy() % 3)
    labels = np.random.default_rng(0).integers(200, size=200)
    np.testing.assert_array_equal(SELQuantReg.from_formula("y ~ x", data, labels).endog, data.y[labels])

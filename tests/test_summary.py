"""Summaries, and fits in other packages' tables."""

import csv
import html
import io
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

from selqr import CensoredSELQuantReg, SELQuantReg, SELWarning, UnboundedIntervalWarning
from selqr._inference import inference

pytestmark = pytest.mark.statsmodels

NAMES = ["#1", "<b>5</b>", "R&D, 10%^2", "=1+1", '@a"b', "-x_{1}~\\", "[a] $1 $2"]


@pytest.fixture(scope="module")
def engel():
    return sm.datasets.engel.load_pandas().data


@pytest.fixture(scope="module")
def res(engel):
    return SELQuantReg.from_formula("foodexp ~ income", engel, q=0.25, kernel="biweight").fit()


@pytest.fixture(scope="module")
def marked():
    rng = np.random.default_rng(27)
    exog = pd.DataFrame(rng.normal(size=(400, len(NAMES))), columns=NAMES)
    exog[NAMES[-1]] = 1.0
    return SELQuantReg(pd.Series(rng.normal(size=400) - exog["#1"], name="+<i>y_1"), exog)


def facts(summary):
    return {a[:-1]: b for row in summary.tables[0].data for a, b in zip(row[::2], row[1::2], strict=True)}


def printed(summary):
    return np.array([row[1:] for row in summary.tables[1].data[1:]], dtype=float)


def test_summary_names_its_settings_and_is_as_wide_as_statsmodels(res):
    summary = res.summary()
    assert isinstance(summary, Summary) and max(map(len, str(summary).splitlines())) == 78
    expected = {"Quantile": "0.25", "Kernel": "biweight", "Calibration": "auto", "Converged": "yes"}
    assert facts(summary).items() >= (expected | {"No. Observations": "235"}).items()
    assert float(facts(summary)["Bandwidth"].split()[0]) == pytest.approx(res.bandwidth, rel=1e-3)
    assert_allclose(printed(summary), res.summary_frame(), atol=6e-4)
    assert_allclose(res.summary_frame(), np.column_stack([res.params, res.bse, res.pvalues, res.conf_int()]))


def test_the_options_reach_both_pvalues_and_intervals(marked):
    res = marked.fit()
    summary = res.summary("Y", list("abcdefg"), "Title", 0.1, calibration="chi2")
    assert summary.tables[1].data[0][-2:] == ["[0.05", "0.95]"] and summary.tables[1].data[2][0] == "b"
    assert facts(summary)["Dep. Variable"] == "Y" and str(summary).split()[0] == "Title"
    tests = [res.el_test(row, calibration="chi2").pvalue for row in np.eye(7)]
    assert_allclose(printed(summary)[:, 2], tests, atol=6e-4)
    assert_allclose(printed(summary)[:, 3:], res.conf_int(0.1, calibration="chi2"), atol=6e-4)


def test_bad_options_are_named(res):
    with pytest.raises(ValueError, match="xname must be a list of 2"):
        res.summary(xname=["a"])
    with pytest.raises(ValueError, match="alpha must"):
        res.summary_frame(95)
    with pytest.raises(TypeError, match="Did you mean 'rng'"):
        res.summary(seed=1)
    with pytest.raises(ValueError, match="markup must"):
        res.for_table("tex")


@pytest.mark.parametrize(("unit", "shift"), [(1e-12, 0), (1e-5, 0), (1e4, 0), (1e15, 0), (1, 1e11)])
def test_printed_figures_resolve_the_standard_error_in_any_units(engel, unit, shift):
    res = SELQuantReg(engel.foodexp * unit + shift, sm.add_constant(engel.income)).fit()
    summary, frame = res.summary(calibration="chi2"), res.summary_frame(calibration="chi2")
    gaps = np.delete(printed(summary) - frame.to_numpy(), 2, axis=1)
    assert (np.abs(gaps) < 0.05 * res.bse.to_numpy()[:, None]).all()
    assert max(map(len, str(summary).splitlines())) < 100


def test_long_names_and_infinite_ends_keep_the_table_square():
    with pytest.warns(SELWarning):
        summary = SELQuantReg([1.0, 2.0, 4.0]).fit().summary(xname=["long\n" * 20])
    table = str(summary).split("\n\n")[0].splitlines()
    assert len(table[1]) == len(table[-2]) == len(table[-1]) > 100 and table[-2].split()[-2:] == [
        "-inf",
        "inf",
    ]
    assert "infinite end" in summary.extra_txt and "Warning: There are too few rows" in summary.extra_txt
    assert r"$-\infty$" in summary.as_latex() and '"\'-inf"' in summary.as_csv()


@pytest.mark.parametrize("selection", ["trimmed", "whang"])
def test_censored_summary_counts_rows(selection):
    rng = np.random.default_rng(1)
    x, counts = rng.normal(size=400), rng.integers(0, 3, 400)
    data = pd.DataFrame({"y": np.clip(2 * x + rng.normal(size=400), -1, 2), "x": x})
    options = {"freq_weights": counts, "groups": np.arange(400) // 4, "selection": selection}
    res = CensoredSELQuantReg.from_formula("y ~ x", data, left=-1, right=2, **options).fit()
    found = facts(res.summary(calibration="chi2"))
    assert int(found["Left-censored"]) == counts[data.y == -1].sum()
    assert int(found["Right-censored"]) == counts[data.y == 2].sum()
    assert int(found["No. Clusters"]) == len(set(options["groups"][counts > 0]))
    room = 1.5 - np.abs(res.params["Intercept"] + res.params["x"] * x - 0.5)
    informing = int(found["Informing the fit"])
    edge = -res.bandwidth * res._fit.live.fit.scale if selection == "whang" else 0
    assert informing == counts[room > edge].sum()
    assert (found["Weights"], found["Left limit"], found["Selection"]) == ("frequency", "-1", selection)


def test_grid_sets_the_quantiles_side_by_side(engel):
    grid = SELQuantReg.from_formula("foodexp ~ income", engel).fit_quantiles([0.25, 0.75])
    rows = grid.summary(alpha=0.1).tables[1].data
    assert rows[0] == ["", "q=0.25", "q=0.75"] and rows[3][0] == "income"
    assert_allclose(np.array(rows[3][1:], dtype=float), grid.params.loc["income"], atol=1e-4)
    ends = np.array(re.findall(r"[\d.]+", " ".join(rows[4])), dtype=float)
    assert_allclose(ends, grid.conf_int(0.1).loc["income"], atol=6e-4)
    pd.testing.assert_frame_equal(
        grid.summary_frame().loc[0.75], grid[0.75].summary_frame(), check_names=False
    )


def test_notebooks_show_the_summary(res):
    formatter = pytest.importorskip("IPython.core.formatters").DisplayFormatter()
    grid = res.model.fit_quantiles([0.4, 0.6])
    for shown in (res, res.summary(), grid, grid.summary()):
        forms = formatter.format(shown)[0]
        assert "<th>income</th>" in forms["text/html"] and " at 0x" not in forms["text/plain"]


def assert_plain_latex(latex):
    """Nothing that LaTeX would read as markup is left, apart from the table's own."""
    bare = re.sub(r"\$-?[\d.]+\$|\\[#%&_${}]|\$\^\{\**\}\$", "", latex)
    assert not set(bare) & set("#%_^~<>$") and bare.count("{") == bare.count("}")


@pytest.mark.parametrize("quantiles", [None, [0.2, 0.8]])
def test_names_stay_text_in_every_format(marked, quantiles):
    fitted = marked.fit() if quantiles is None else marked.fit_quantiles(quantiles)
    summary = fitted.summary(title="=<u>50%", calibration="chi2")
    page = summary.as_html()
    assert set(re.findall(r"</?(\w+)", page)) == {"table", "caption", "tr", "th", "td", "p", "span"}
    assert all(name in html.unescape(re.sub("</?span>", "", page)) for name in NAMES)
    assert "<b>" not in summary.tables[1]._repr_html_()

    assert_plain_latex(summary.as_latex())
    lines = [line for line in summary.tables[1].as_latex_tabular().splitlines() if line.endswith(r"\\")]
    assert len({len(re.findall(r"(?<!\\)&", line)) for line in lines}) == 1
    assert not any(line.startswith("[") for line in lines)

    rows = list(csv.reader(io.StringIO(summary.tables[1].as_csv())))
    assert [row[0].removeprefix("'") for row in rows if row[0]][:7] == NAMES
    assert len(set(map(len, rows))) == 1 and float(rows[1][1]) < 0
    for cell in (cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row):
        assert not cell.startswith(tuple("=+-@")) or np.isfinite(float(cell))


def test_factor_levels_stay_text():
    rng = np.random.default_rng(27)
    data = {"y": rng.normal(size=200), "g": rng.choice(NAMES[:4], 200)}
    summary = SELQuantReg.from_formula("y ~ g", data).fit().summary(calibration="chi2")
    assert "g[T.&lt;b&gt;5&lt;/b&gt;]" in summary.as_html() and '"g[T.R&D, 10%^2]"' in summary.as_csv()
    assert_plain_latex(summary.as_latex())


def test_summary_col_and_stargazer_take_results(res, engel):
    arrays = SELQuantReg(engel.foodexp.to_numpy(), sm.add_constant(engel.income.to_numpy())).fit()
    table = summary_col([res, arrays], stars=True).tables[0]
    assert table.loc["income"].iloc[0] == f"{res.params['income']:.4f}***"
    assert table.loc["x1"].iloc[1] == f"{arrays.params[1]:.4f}***"
    gazer = Stargazer([res, arrays.for_table()])
    gazer.show_confidence_intervals(True)
    for low, high in (res.conf_int().loc["income"], arrays.conf_int()[1]):
        assert f"({low:.3f} , {high:.3f})" in gazer.render_html()
    assert "Residual" not in Stargazer([res.for_table()]).render_html()


def test_for_table_escapes_names_for_other_packages(marked):
    res = marked.fit()
    column = res.for_table("html", calibration="chi2")
    assert_allclose(column.pvalues, res.summary_frame(calibration="chi2").pvalue)
    for page in (summary_col([column]).as_html(), Stargazer([column]).render_html()):
        assert "<b>" not in page and "<i>" not in page and all(name in html.unescape(page) for name in NAMES)
    column = res.for_table("latex", calibration="chi2")
    for name in [*column.params.index, column.model.endog_names]:
        assert_plain_latex(name)
        assert name in summary_col([column]).as_latex() and name in Stargazer([column]).render_latex()
    assert "'=1+1" in res.for_table("csv", calibration="chi2").params


def test_summary_repeats_an_unbounded_interval_at_its_own_level_and_after_loading():
    model = SELQuantReg(np.arange(50.0) ** 1.5)
    res, grid = model.fit(0.9), model.fit_quantiles([0.5, 0.9])
    for fit in (res, grid):
        with pytest.warns(UnboundedIntervalWarning, match="at q=0.9"):
            fit.conf_int(0.001)
        for shown in (fit, pickle.loads(pickle.dumps(fit))):
            assert "99.9% interval for const is unbounded" in shown.summary(alpha=0.001).extra_txt
            assert "Warning" not in shown.summary().extra_txt
    assert "Warning (q=0.9): The 99.9%" in grid.summary(alpha=0.001).extra_txt


def test_summary_repeats_a_failed_search_even_if_its_warning_was_silenced(engel, monkeypatch):
    find_crossings = inference.find_crossings

    def failing(*args, **kwargs):
        found = find_crossings(*args, **kwargs)
        return found._replace(converged=found.converged & False)

    res = SELQuantReg.from_formula("foodexp ~ income", engel).fit()
    monkeypatch.setattr(inference, "find_crossings", failing)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res.conf_int()
    assert res.summary().extra_txt.count("interval ends did not converge") == 1


def test_a_censored_plot_says_that_least_squares_ignores_the_limits(engel):
    model = CensoredSELQuantReg(engel.foodexp.clip(upper=1200), sm.add_constant(engel.income), right=1200)
    axes = Figure().subplots()
    model.fit_quantiles([0.4, 0.6]).plot("income", axes=axes)
    assert "Least squares, ignoring censoring" in axes.get_legend_handles_labels()[1]


def test_fit_points_to_fit_quantiles_for_several(res):
    with pytest.raises(ValueError, match="use fit_quantiles"):
        res.model.fit([0.25, 0.75])


@pytest.mark.filterwarnings("ignore::selqr.UnboundedIntervalWarning")
def test_a_plot_marks_an_infinite_end():
    axes = Figure().subplots()
    SELQuantReg(np.arange(50.0) ** 1.5).fit_quantiles([0.5, 0.9]).plot(alpha=0.001, axes=axes)
    arrows = [line for line in axes.lines if line.get_marker() in ("^", "v")]
    assert [line.get_xydata().tolist() for line in arrows] == [[[0.9, axes.get_ylim()[1]]]]


@pytest.mark.parametrize("method", ["plot", "plot_fit"])
def test_a_plot_does_not_cut_off_a_later_one_on_shared_axes(method):
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(size=(2, 200))
    panels = Figure().subplots(1, 2, sharey=True)
    for ax, slope in zip(panels, [5, 50], strict=True):
        frame = pd.DataFrame({"x": x, "y": slope * x + noise})
        grid = SELQuantReg.from_formula("y ~ x", frame).fit_quantiles([0.25, 0.75])
        grid.plot("x", axes=ax) if method == "plot" else grid.plot_fit("x", ax=ax)
    band = panels[1].collections[method == "plot_fit"].get_paths()[0].vertices[:, 1]
    assert 49 < band.max() < panels[1].get_ylim()[1]


def test_a_grids_latex_has_minus_signs_in_its_intervals():
    grid = SELQuantReg(np.arange(101.0) - 200).fit_quantiles([0.25, 0.75])
    assert len(re.findall(r"\{\[\}\$-[\d.]+\$, \$-[\d.]+\$\]", grid.summary().as_latex())) == 2


@pytest.mark.filterwarnings("ignore::selqr.DegenerateDataWarning")
@pytest.mark.parametrize("removed", [False, True])
def test_a_tied_fit_is_printed_without_its_rounding(removed):
    treated = np.arange(400) % 2
    data = {"t": treated, "y": np.where(np.arange(400) < 160, 0, 20 + treated * (np.arange(400) % 7))}
    grid = SELQuantReg.from_formula("y ~ t", data).fit_quantiles([0.1, 0.6])
    if removed:
        grid.save(file := io.BytesIO(), remove_data=True)
        grid = pickle.loads(file.getvalue())
    rows = grid.summary().tables[1].data
    assert [row[1] for row in rows[1:]] == [*["0.0000", "[0.000, 0.000]"] * 2, "none, for ties"]
    assert "e-0" not in str(grid[0.1].summary()) + str(grid.summary())
    assert not grid[0.1].for_table().params.any()


def test_the_summary_names_the_clusters(engel):
    res = SELQuantReg.from_formula(
        "foodexp ~ income", engel.assign(town=engel.index // 5), groups="town"
    ).fit()
    assert re.search(r"Clustered by: +town", str(res.summary()))

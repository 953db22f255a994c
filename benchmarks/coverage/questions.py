"""Coverage of contrasts, ratios, differences and uniform bands, and the size and power of `test_zero`.

Run ``python -m benchmarks.coverage.questions [CELL ...]``. Each cell has a row in ``results/questions.csv``.
A band covers if each quantile's own test accepts the truth at the band's pointwise level. The band over 49
quantiles is scored in every `FINE_EVERY`-th sample.
"""

import argparse
import fnmatch
import warnings
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.coverage.dependence import autoregressive
from benchmarks.designs.populations import POPULATIONS, draw_rows, population
from benchmarks.store import RESULTS, replace_rows
from selqr import SELQuantReg
from selqr._inference.joint import band_alphas
from selqr._regression.fit import fit_of

FINE, FINE_EVERY = np.arange(1, 50) / 50, 3
COARSE = FINE[4::5]
Sample = tuple[np.ndarray, np.ndarray, dict[str, Any]]


def simulated(kind: str, rng: np.random.Generator, rows: int = 1000) -> Sample:
    """The first slope grows with the quantile, the second is 2, and the third is a placebo."""
    units, options = np.arange(rows) // 20, dict[str, Any]()
    draws = rng.normal(size=(4, rows))
    if kind == "blocks":
        draws, options = autoregressive(rng, (4, rows), 0.5), {"block": "auto"}
    elif kind == "50 clusters":
        draws, options = 0.8**0.5 * draws + 0.2**0.5 * rng.normal(size=(4, 50))[:, units], {"groups": units}
    x = np.column_stack([np.ones(rows), special.ndtr(draws[0]), draws[1], draws[2]])
    y = x[:, 1] + 2 * x[:, 2] + (1 + 0.5 * x[:, 1]) * draws[3]
    return (y + np.sin(units), x, {"absorb": units}) if kind == "panel" else (y, x, options)


def real(name: str, rows: int, rng: np.random.Generator) -> Sample:
    y, x, _ = population(name)
    at = draw_rows(x, rows, rng)
    return y[at], np.column_stack([x[at], rng.permutation(rows) % 2]), {}


@cache
def real_truth(name: str, q: float) -> np.ndarray:
    """The population's own two last slopes, unsmoothed."""
    return np.asarray(SELQuantReg(*population(name)[:2]).fit(q).comparator("lad").params[-2:])


def simulated_truth(q: float) -> np.ndarray:
    return np.array([1 + 0.5 * special.ndtri(q), 2])


def _band_covers(grid: Any, contrast: np.ndarray, truth: Callable[[float], np.ndarray]) -> bool:
    fits = [fit_of(grid[q]) for q in grid]
    (alpha,), chosen = (
        band_alphas([fit.inference for fit in fits], contrast[None], 0.05, 0),
        fits[0].calibration("auto"),
    )
    return all(fit.inference.pvalue(contrast[None], truth(fit.model.q)[:1], chosen) >= alpha for fit in fits)


def trial(sample: Sample, truth: Callable[[float], np.ndarray], fine: bool) -> dict[str, bool]:
    y, x, options = sample
    model = SELQuantReg(y, x, **options)
    grid = model.fit_quantiles(COARSE)
    first, second, _ = np.eye(len(grid.params))[-3:]
    res, own = grid[0.7], truth(0.7)
    change = truth(0.9)[0] - truth(0.1)[0]
    found = {
        "contrast": res.el_test((first + second, own.sum())).pvalue >= 0.05,
        "ratio": res.el_test((own[1] * first - own[0] * second, 0)).pvalue >= 0.05 if own.any() else np.nan,
        "difference": np.prod(grid.difference(0.9, 0.1, -3).iloc[0, 3:] - change) <= 1e-9,
        "band_9": _band_covers(grid, first, truth),
        "placebo_rejected": grid.test_zero(-1).pvalue < 0.05,
    }
    return found | ({"band_49": _band_covers(model.fit_quantiles(FINE), first, truth)} if fine else {})


def power(rng: np.random.Generator, rows: int = 1000) -> dict[str, bool]:
    """A treatment stretches only the upper tail."""
    x, errors = np.column_stack([np.ones(rows), np.arange(rows) % 2]), rng.normal(size=rows)
    grid = SELQuantReg(errors + 0.4 * x[:, 1] * np.maximum(errors - 0.5, 0), x).fit_quantiles(COARSE)
    return {
        "power": grid.test_zero(1).pvalue < 0.05,
        "bonferroni": grid.pvalues.iloc[1].min() < 0.05 / len(grid),
    }


CELLS: dict[str, tuple[Any, Any]] = {
    **{
        kind: (partial(simulated, kind), simulated_truth)
        for kind in ("rows", "50 clusters", "blocks", "panel")
    },
    **{
        f"{name} {n}": (partial(real, name, n), partial(real_truth, name))
        for name in POPULATIONS
        for n in (500, 3000)
    },
    "one tail": (None, None),
}
COLUMNS = ["contrast", "ratio", "difference", "band_9", "band_49", "placebo_rejected", "power", "bonferroni"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", default=["*"], metavar="CELL", help="names or shell patterns")
    parser.add_argument("--samples", type=int, default=300, help="for each cell")
    parser.add_argument("--output", type=Path, default=RESULTS, help="the folder of the results file")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, (draw, truth) in CELLS.items():
        if any(fnmatch.fnmatch(name, pattern) for pattern in options.cells):
            rng, numbers = np.random.default_rng(zlib.crc32(name.encode())), range(options.samples)
            found = [trial(draw(rng), truth, j % FINE_EVERY == 0) if draw else power(rng) for j in numbers]
            row = {
                "cell": name,
                "samples": len(found),
                **pd.DataFrame(found, columns=COLUMNS, dtype=float).mean(),
            }
            replace_rows(pd.DataFrame([row]), options.output / "questions.csv", ["cell"])
            print(*(f"{v:.3f}" if isinstance(v, float) else v for v in row.values()), flush=True)


if __name__ == "__main__":
    main()

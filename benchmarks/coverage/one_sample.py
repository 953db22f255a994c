"""Coverage and length of each method's default 95% interval, beside scipy.stats.quantile_test's.

Run ``python -m benchmarks.coverage.one_sample``; docs/one-sample-benchmarks.md describes the results.
"""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.store import write_results
from selqr import SELWarning, quantile_ci, quantile_test
from selqr._numerics.arrays import Array
from selqr._numerics.draws import run_tasks
from selqr._onesample.choose import METHODS

LAWS = {"normal": stats.norm(), "exponential": stats.expon(), "cauchy": stats.cauchy()}
DESIGNS = [
    (dist, n, q)
    for n, q, dist in itertools.product((20, 50, 200), (0.5, 0.75, 0.9), LAWS)
    if n * (1 - q) > 5 - 1e-9
]
TARGET = (0.935, 0.965)
REPLICATIONS = 160
_DEFAULT_MULTIPLE = 25  # the default's coverage is wanted more precisely, and its test is the cheaper way


def intervals(samples: Array, q: float, method: str) -> tuple[Array, float]:
    """The ends, (samples, 2), and the share of the samples that gave a warning."""
    if method == "scipy":  # its ends are order statistics whose ranks do not depend on the data
        ranks = stats.quantile_test(np.arange(samples.shape[1]), p=q).confidence_interval()
        return np.sort(samples)[:, [int(ranks.low), int(ranks.high)]], 0.0
    ends, warned = [], 0
    for x in samples:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SELWarning)
            found = quantile_ci(x, q, method=method)
        ends.append((found.low, found.high))
        warned += bool(caught)
    return np.array(ends), warned / len(samples)


def default_misses(samples: Array, q: float, truth: float) -> Array:
    """1 where the default interval is above `truth`, -1 where below, else 0."""
    with warnings.catch_warnings(action="ignore", category=SELWarning):  # `intervals` counts them
        missed = np.array([quantile_test(x, truth, q).pvalue < 0.05 for x in samples])
    return np.sign(np.quantile(samples, q, axis=1) - truth) * missed


def score(replications: int, design: tuple[str, int, float]) -> pd.DataFrame:
    """A row for each method. `too_low` and `too_high` are the shares that lie wholly on one side."""
    dist, n, q = design
    rng = np.random.default_rng(DESIGNS.index(design))
    truth, samples = (
        LAWS[dist].ppf(q),
        LAWS[dist].rvs((_DEFAULT_MULTIPLE * replications, n), random_state=rng),
    )
    rows = []
    for method in ("scipy", *METHODS):
        ends, warned = intervals(samples[:replications], q, method)
        sides = (ends[:, 0] > truth).astype(int) - (ends[:, 1] < truth)
        if method == "sel":
            by_interval, sides = sides, default_misses(samples, q, truth)
            if (by_interval != sides[:replications]).any():
                raise RuntimeError(f"The default's test and interval disagree on {design}.")
        shares = [np.mean(sides == side) for side in (0, -1, 1)]
        rows.append((*design, method, len(sides), *shares, warned, np.median(np.diff(ends))))
    columns = [
        "dist",
        "n",
        "q",
        "method",
        "replications",
        "coverage",
        "too_low",
        "too_high",
        "warned",
        "length",
    ]
    frame = pd.DataFrame(rows, columns=columns)
    return frame.assign(length_ratio=frame["length"] / frame["length"][0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, help="for a trial run, which writes no results")
    parser.add_argument("--jobs", type=int, help="worker processes; the results do not depend on it")
    options = parser.parse_args()
    if options.replications is not None and options.replications < 1:
        parser.error("--replications must be at least 1")
    task = partial(score, options.replications or REPLICATIONS)
    cells = pd.concat(run_tasks(task, DESIGNS, options.jobs, label="designs"))
    if options.replications is None:
        write_results(cells, "one_sample_coverage")
    default = cells[cells["method"] == "sel"]
    print(default.round(3).to_string(index=False), end="\n\n")
    figures = cells.pivot_table(
        ["coverage", "length_ratio", "warned"], "method", "n", sort=False, margins=True
    )
    print(figures.round(3).to_string())
    met = default["coverage"].between(*TARGET) & (default["length_ratio"] < 1)
    print(f"\nThe default covers within {TARGET} and beats SciPy's length in {met.sum()} of {len(met)}.")
    raise SystemExit(0 if met.all() else 1)


if __name__ == "__main__":
    main()

"""Other packages' 95% intervals for the first two coefficients, on a design's samples."""

import shutil
import subprocess
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from statsmodels.regression.quantile_regression import QuantReg

from benchmarks.designs import Design

PEERS = ("rank", "conquer", "statsmodels")


@cache
def has_r() -> bool:
    """Whether R is installed with quantreg and conquer."""
    command = ["Rscript", "-e", "library(quantreg); library(conquer)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def peer_intervals(peer: str, design: Design, count: int) -> np.ndarray:
    """(samples, coefficient, end), with NaN where the peer failed."""
    if peer == "statsmodels":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return np.array(
                [QuantReg(d.endog, d.exog).fit(design.q).conf_int()[:2] for d in design.samples(count)]
            )
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "samples"), Path(folder, "ends")
        with source.open("wb") as file:
            for draw in design.samples(count):
                np.vstack([draw.endog, draw.exog.T]).tofile(file)
        script = Path(__file__).with_name("peer_intervals.R")
        arguments = [script, peer, source, target, *draw.exog.shape, count, design.q]
        subprocess.run(["Rscript", *map(str, arguments)], check=True, capture_output=True)
        ends = np.fromfile(target).reshape(count, 2, 2)
    # quantreg writes an unbounded end as the largest double.
    return np.where(np.abs(ends) > 1e300, np.copysign(np.inf, ends), ends)

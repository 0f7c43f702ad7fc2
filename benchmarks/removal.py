"""The removal estimator on ten-block experiments with Cov(E,C) = 0. Prints a Markdown table.

Usage: python benchmarks/removal.py [EXPERIMENTS]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from intervals import percent
from speed import header, row

import stt_core as stt

# Plants of each treatment in a block, and the s.d. of C. That of E is 0.8, and of the error 0.5.
DESIGNS = [(1, 0.0), (2, 0.0), (3, 0.4), (1, 0.4)]


def one(plants: int, spread: float, seed: int) -> list[float]:
    warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
    generator = np.random.default_rng([plants, seed])
    e, c = generator.normal(2, 0.8, 10), generator.normal(1, spread, 10)
    table = pd.DataFrame(
        np.indices((10, 2, plants)).reshape(3, -1).T, columns=["block", "control", "plant"]
    )
    table["seeds"] = generator.lognormal(e[table.block] - c[table.block] * table.control, 0.5)
    estimator = stt.RemovalExperiment(
        response="seeds", block="block", treatment="control", removal="0", resamples=199, seed=seed
    )
    found = estimator.estimate(table).sel(species="all", quantity="Cov(E,C)")
    covers = found.estimate_interval.prod() <= 0
    return list(map(float, (found.naive_estimate, found.estimate, found.p_value <= 0.05, covers)))


if __name__ == "__main__":
    seeds = range(int(sys.argv[1] if sys.argv[1:] else 1000))
    header(
        "Plants a treatment",
        "s.d. of C",
        "Naive Cov(E,C)",
        "Our Cov(E,C)",
        "False positives at 5%",
        "Coverage",
    )
    with ProcessPoolExecutor() as pool:
        for design in DESIGNS:
            *estimates, rejected, covered = np.array(
                list(pool.map(partial(one, *design), seeds, chunksize=20))
            ).T
            means = (f"{x.mean():.3f} ± {x.std(ddof=1) / np.sqrt(len(x)):.3f}" for x in estimates)
            row(*design, *means, percent(rejected), percent(covered))

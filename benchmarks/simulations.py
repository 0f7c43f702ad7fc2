"""Coverage of a simulation's interval on its last density. Prints Markdown.

The model is Ricker's, with R = 4 known to a standard error of 0.3, and all dispersal is through the
pool. Sites are lognormal with a log variance of 0.4, so the true run is a recursion over that
distribution. Each site has two samples, whose log error variance is 0.1.

Usage: python benchmarks/simulations.py [STUDIES]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from designs import lognormal
from speed import header, row

import stt_core as stt

MODEL = stt.FormulaModel("R*N*exp(-N)", time="discrete", states="N")
STEPS = 6
CASES = [("components", 8), ("components", 30), ("a plain sample", 60)]


def true_density():
    scores, weights = np.polynomial.hermite_e.hermegauss(80)
    density, pattern = 1.0, np.exp(np.sqrt(0.4) * scores - 0.2)
    for _ in range(STEPS - 1):
        density = np.average(4 * density * pattern * np.exp(-density * pattern), weights=weights)
    return density


def one_study(kind, sites, seed):
    """The estimate of the last density, and its interval's ends."""
    warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
    generator = np.random.default_rng([seed, sites])
    density, site = lognormal(generator, 0.4, sites), np.arange(2 * sites) // 2
    if kind == "components":
        table = {"site": site, "N": density[site] * lognormal(generator, 0.1, 2 * sites)}
        keys = {"acts_at": "site", "transform": "log", "distribution": stt.Lognormal}
        step = stt.Step(stt.Components("N", "site", **keys), pd.DataFrame(table))
    else:
        step = stt.Step(stt.SampleMoments("N"), pd.DataFrame({"N": density}))
    run = stt.analyse(
        step,
        model=MODEL,
        parameters={"R": {"value": generator.normal(4, 0.3), "se": 0.3}},
        simulation={"steps": STEPS, "terms": False},
        intervals=200,
        seed=seed,
        progress=False,
    )["simulation"]
    return run.density.values[-1], *run.density_interval.values[-1]


if __name__ == "__main__":
    seeds, truth = range(int(sys.argv[1] if sys.argv[1:] else 200)), true_density()
    header("Survey", "Bias", "Coverage", "Width")
    with ProcessPoolExecutor() as pool:
        for kind, sites in CASES:
            estimate, lower, upper = np.transpose(
                list(pool.map(partial(one_study, kind, sites), seeds))
            )
            coverage = np.mean((lower <= truth) & (truth <= upper))
            bias, width = estimate.mean() / truth - 1, np.median(upper - lower) / truth
            row(f"{sites} sites, as {kind}", f"{bias:+.1%}", f"{coverage:.1%}", f"{width:.2f}")

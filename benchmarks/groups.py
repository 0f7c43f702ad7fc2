"""Coverage for Taylor's exponent, and for a difference between groups. Prints Markdown.

Each year has its own sites, with two samples each whose log error variance is 0.2. The means run
from 0.5 to 30, and the spatial variance is 0.5 × mean^b.

Usage: python benchmarks/groups.py [STUDIES]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from designs import lognormal, true_transition
from speed import header, row

import stt_core as stt

MODEL = stt.FormulaModel("N/(1 + N)", time="discrete", states="N")
CASES = [(4, 30, 2.0), (6, 15, 1.5), (6, 30, 2.0), (6, 60, 1.5), (10, 30, 1.5)]


def one_study(years, sites, exponent, seed):
    """The exponent and its ends, then whether the first two years' difference is covered."""
    warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
    generator, means = np.random.default_rng([seed, years, sites]), np.geomspace(0.5, 30, years)
    variances = np.log1p(0.5 * means ** (exponent - 2))
    year, site = np.repeat(range(years), 2 * sites), np.arange(2 * sites * years) // 2
    density = np.concatenate(
        [m * lognormal(generator, v, sites) for m, v in zip(means, variances, strict=True)]
    )
    table = pd.DataFrame(
        {"year": year, "site": site, "N": density[site] * lognormal(generator, 0.2, len(site))}
    )
    survey = stt.Components(
        "N", "site", acts_at="site", transform="log", distribution=stt.Lognormal
    )
    step, options = (
        stt.Step(survey, table),
        {"model": MODEL, "by": "year", "seed": seed, "progress": False},
    )
    law = stt.analyse(step, dynamics={}, **options).get("taylor")
    pair = stt.Step(survey, table[year < 2])
    result = stt.analyse(pair, intervals=1000, **options)["result"].sel(averager="exact")
    lower, upper = result.transition_difference_interval.values[1, 0]
    first, second = (true_transition(variances[at], mean=means[at]) for at in (0, 1))
    found = [np.nan] * 3 if law is None else [law.estimate[1], *law.estimate_interval[1]]
    return [*map(float, found), lower <= second - first <= upper]


if __name__ == "__main__":
    seeds = range(int(sys.argv[1] if sys.argv[1:] else 300))
    header(
        "Years × sites", "b", "Mean estimate", "Coverage", "No answer", "Coverage of a difference"
    )
    with ProcessPoolExecutor() as pool:
        for years, sites, exponent in CASES:
            found = np.array(list(pool.map(partial(one_study, years, sites, exponent), seeds)))
            estimate, lower, upper, covered = found.T
            coverage = np.mean((lower <= exponent) & (exponent <= upper))
            shown = f"{np.nanmean(estimate):.2f}", f"{coverage:.1%}", np.isnan(estimate).sum()
            row(f"{years} × {sites}", exponent, *shown, f"{covered.mean():.1%}")

"""Bias and coverage on simulated caddisfly surveys, and what SIMEX does. Prints Markdown tables.

Usage: python benchmarks/intervals.py [SURVEYS]
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from speed import header, row

import stt_core as stt
import stt_registry
from stt_plugins.caddisfly import example, model

TRUE = {"S": 0.7, "a": 0.036}


def survey(seed: int, riffles: int, error: float) -> tuple[pd.DataFrame, np.ndarray]:
    """A new stream of 1,000 riffles, a survey of it, and that stream's own two transitions."""
    warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
    stream = model.simulate(steps=16, keep_patches=True, seed=3 * seed)
    columns = {"larvae": "L", "adults": "next L"}
    table = stt.sample_patches(
        stream, {"riffle": riffles}, columns, samples=2, error=error, seed=3 * seed + 1
    )
    every = stt.Sample({"L": stream.patch_value.sel(quantity="L").values})
    truth = stt.decompose(model.RICKER, every, parameters=TRUE).transition.values
    return table.assign(adults=table.adults / (25 * 0.15)), truth


def one_study(seed: int) -> np.ndarray:
    """The demo's own study file, model choice included."""
    table, truth = survey(seed, 40, 0.02)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "survey.csv"), index=False)
        Path(folder, "study.toml").write_text(
            example.STUDY.replace("seed = 1", f"seed = {3 * seed + 2}")
        )
        results = stt_registry.run_study(folder, progress=False)
    result, ricker = results["result"], results["fit"].model.values[0] == "ricker"
    return np.array([truth, result.transition, *result.transition_interval.T, [ricker] * 2])


def one_simex(seed: int) -> np.ndarray:
    table, _ = survey(seed, 40, 0.2)
    fit = stt.Likelihood(
        model.RICKER,
        "adults",
        columns={"L": "larvae"},
        replicates="riffle",
        error="lognormal",
        level=None,
    )
    result = stt.Simex(fit, "L", error="multiplicative", seed=3 * seed + 2).estimate(table)
    return np.array([result.naive_estimate, result.estimate])


def percent(values: np.ndarray) -> str:
    """A mean, with its Monte Carlo standard error."""
    return f"{100 * values.mean():.1f}% ± {100 * values.std(ddof=1) / np.sqrt(len(values)):.1f}"


if __name__ == "__main__":
    seeds = range(1000, 1000 + int(sys.argv[1] if sys.argv[1:] else 1000))
    with ProcessPoolExecutor() as pool:
        studies, corrections = (
            np.array(list(pool.map(one, seeds, chunksize=10))) for one in (one_study, one_simex)
        )
    print(f"{len(seeds)} surveys. The Ricker model was chosen in {percent(studies[:, 4, 0])}.")
    header(
        "Method",
        "True transition",
        "Mean estimate",
        "Relative bias",
        "Coverage of the 95% interval",
    )
    coverage = []
    for at, method in enumerate(("quadratic", "exact")):
        truth, estimate, low, high, _ = studies[:, :, at].T
        coverage.append((low <= truth) & (truth <= high))
        row(
            method,
            f"{truth.mean():.3f}",
            f"{estimate.mean():.3f}",
            percent(estimate / truth - 1),
            percent(coverage[-1]),
        )
    header("Parameter", "Bias of the plain fit", "Bias after SIMEX")
    for at, (name, value) in enumerate(TRUE.items()):
        row(name, *(percent(corrections[:, kind, at] / value - 1) for kind in range(2)))
    if np.mean(coverage, axis=1).min() < 0.92:
        sys.exit("Coverage is below 92%.")

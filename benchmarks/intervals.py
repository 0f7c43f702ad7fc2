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
ERRORS = ("normal", "lognormal")


def survey(seed: int, error: float | dict[str, float]) -> tuple[pd.DataFrame, np.ndarray]:
    """A new stream of 1,000 riffles, a survey of it, and that stream's own two transitions."""
    warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
    stream = model.simulate(steps=16, keep_patches=True, seed=3 * seed)
    columns = {"larvae": "L", "adults": "next L"}
    table = stt.sample_patches(
        stream, {"riffle": 40}, columns, samples=2, error=error, seed=3 * seed + 1
    )
    every = stt.Sample({"L": stream.patch_value.sel(quantity="L").values})
    truth = stt.decompose(model.RICKER, every, parameters=TRUE).transition.values
    return table.assign(adults=table.adults / (25 * 0.15)), truth


def one_study(seed: int) -> np.ndarray:
    """The demo's own study file, model choice included."""
    table, truth = survey(seed, 0.02)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "survey.csv"), index=False)
        Path(folder, "study.toml").write_text(
            example.STUDY.replace("seed = 1", f"seed = {3 * seed + 2}")
        )
        results = stt_registry.run_study(folder, progress=False)
    result, ricker = results["result"], results["fit"].model.values[0] == "ricker"
    return np.array([truth, result.transition, *result.transition_interval.T, [ricker] * 2])


def one_simex(seed: int) -> np.ndarray:
    """Estimates over their true values (errors, plain or corrected, quantity)."""
    table, _ = survey(seed, {"larvae": 0.2, "adults": 0.02})

    def with_transition(S: float, a: float) -> list[float]:
        found = stt.decompose(
            model.RICKER, model.RIFFLES, parameters={"S": S, "a": a}, methods="exact"
        )
        return [S, a, found.transition.item()]

    ratios = []
    for error in ERRORS:
        options = {
            "columns": {"L": "larvae"},
            "replicates": "riffle",
            "error": error,
            "level": None,
        }
        fit = stt.Likelihood(model.RICKER, "adults", **options)
        result = stt.Simex(fit, "L", error="multiplicative", seed=3 * seed + 2).estimate(table)
        ratios.append([with_transition(*result[k].values) for k in ("naive_estimate", "estimate")])
    return np.array(ratios) / with_transition(**TRUE)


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
    header("Errors of the fit", "Quantity", "Bias of the plain fit", "Bias after SIMEX")
    for i, error in enumerate(ERRORS):
        for j, name in enumerate(("S", "a", "transition")):
            row(error, name, *(percent(corrections[:, i, kind, j] - 1) for kind in range(2)))
    if np.mean(coverage, axis=1).min() < 0.92:
        sys.exit("Coverage is below 92%.")

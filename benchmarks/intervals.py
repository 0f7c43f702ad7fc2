"""Bias and coverage of the caddisfly and periphyton demos, and what SIMEX does. Prints Markdown.

Usage: python benchmarks/intervals.py [STUDIES [caddisfly|periphyton|simex]]
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from speed import header, row

import stt_core as stt
import stt_registry
from stt_plugins.caddisfly import example, model
from stt_plugins.periphyton.example import STUDY as PERIPHYTON_STUDY

TRUE = {"S": 0.7, "a": 0.036}
ERRORS = ("normal", "lognormal")


def survey(seed: int, error: float | dict[str, float]) -> tuple[pd.DataFrame, np.ndarray]:
    """A new stream of 1,000 riffles, a survey of it, and that stream's own larvae."""
    warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
    stream = model.simulate(steps=16, terms=False, keep_patches=True, seed=3 * seed)
    columns = {"larvae": "L", "adults": "next L"}
    table = stt.sample_patches(
        stream, {"riffle": 40}, columns, samples=2, error=error, seed=3 * seed + 1
    )
    larvae = stream.patch_value.sel(quantity="L").values
    return table.assign(adults=table.adults / (25 * 0.15)), larvae


def run(study: str, file: str, table: pd.DataFrame, seed: int) -> np.ndarray:
    """Estimates and their ends: the quadratic and exact transitions, then the exact equilibrium."""
    warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, file), index=False)
        Path(folder, "study.toml").write_text(study.replace("seed = 1", f"seed = {seed}"))
        try:
            results = stt_registry.run_study(folder, progress=False)
        except stt.InputError:
            return np.full((3, 3), np.nan)
    result, roots = results["result"], results["equilibria"].sel(averager="exact")
    transitions = np.column_stack([result.transition, result.transition_interval])
    stable = np.flatnonzero(roots.stable & (roots.density > 0))
    root = (
        [roots.density[stable[-1]], *roots.density_interval[stable[-1]]]
        if stable.size
        else [np.nan] * 3
    )
    return np.vstack([transitions, root])


def caddisfly(seed: int) -> np.ndarray:
    """The demo's own study file, model choice included, beside that stream's own truth."""
    table, larvae = survey(seed, 0.02)
    S, a, mean = *TRUE.values(), larvae.mean()

    def emergence(L):
        return S * L * np.exp(-a * L)

    truth = [
        S * a * (a * mean - 2) * np.exp(-a * mean) * larvae.var() / 2,
        emergence(larvae).mean() - emergence(mean),
        brentq(lambda m: 3.75 * emergence(larvae * m / mean).mean() - m, 1, 100),
    ]
    return np.column_stack([truth, run(example.STUDY, "survey.csv", table, 3 * seed + 2)])


def rate(R, C):
    return 0.0811 * R * (1 - R / 869.6) - 1.15e-5 * R**2 / (1 + 1.15e-5 * 1.06 * R**2) * C


def periphyton(seed: int) -> np.ndarray:
    """20 sites × 2 plots × 2 rocks × 2 samples, from the published estimates, in plain NumPy."""
    generator, means = np.random.default_rng(seed), np.array([333.5, 26.346])
    covariance = np.array([[333.5**2 * np.expm1(0.385), -776], [-776, 18.9**2]])
    logs = np.log1p(covariance / np.outer(means, means))
    factor, centre = np.linalg.cholesky(logs), np.log(means) - np.diag(logs) / 2
    scores = sum(
        np.repeat(generator.normal(0, np.sqrt(variance / 0.3849), (units, 2)), 80 // units, axis=0)
        for units, variance in ((20, 0.1006), (40, 0.1360), (80, 0.1483))
    )
    (initial, grazers), rock = np.exp(centre + scores @ factor.T).T, np.arange(80)
    final, present = initial.copy(), rock % 2
    for _ in range(500):  # The midpoint rule, in steps of 0.05 days.
        final += 0.05 * rate(final + 0.025 * rate(final, grazers * present), grazers * present)
    rocks = {
        "site": rock // 4,
        "plot": rock // 2,
        "rock": rock,
    }
    rocks |= {
        "initial": initial,
        "final": final,
        "grazer_density": np.where(present, grazers, np.nan),
    }
    table = pd.DataFrame(rocks | {"grazers": np.where(present, "present", "excluded")}).loc[
        rock.repeat(2)
    ]
    table[["initial", "final"]] *= generator.lognormal(-0.2944 / 2, np.sqrt(0.2944), (160, 2))

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    grid, weights = (
        np.stack(np.meshgrid(nodes, nodes), -1),
        np.outer(weights, weights) / (2 * np.pi),
    )
    R, C = np.moveaxis(np.exp(centre + grid @ factor.T), -1, 0)
    along_r, along_c = np.eye(2) * means * 1e-3

    def second(u, v):
        corners = [i * j * rate(*(means + i * u + j * v)) for i in (1, -1) for j in (1, -1)]
        return sum(corners) / (4 * u.sum() * v.sum())

    truth = [
        second(along_r, along_r) * covariance[0, 0] / 2 + second(along_r, along_c) * -776,
        np.sum(rate(R, C) * weights) - rate(*means),
        brentq(lambda m: np.sum(rate(R * m / means[0], C) * weights), 50, 1000),
    ]
    return np.column_stack([truth, run(PERIPHYTON_STUDY, "experiment.csv", table, seed)])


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
    wanted, lowest = sys.argv[2:] or ["caddisfly", "periphyton", "simex"], 1.0
    header("Study", "Quantity", "Truth", "Median bias", "Coverage", "Width", "No answer")
    with ProcessPoolExecutor() as pool:
        for study in (one for one in (caddisfly, periphyton) if one.__name__ in wanted):
            found = np.array(list(pool.map(study, seeds, chunksize=5)))
            for at, name in enumerate(("quadratic transition", "exact transition", "equilibrium")):
                truth, estimate, low, high = found[:, at].T
                covered = (low <= truth) & (truth <= high)
                # Periphyton's quadratic terms nearly cancel, and its report says not to use them.
                if at or study is caddisfly:
                    lowest = min(lowest, covered.mean())
                bias, width = (
                    np.nanmedian(estimate / truth - 1),
                    np.nanmedian((high - low) / abs(truth)),
                )
                figures = f"{truth.mean():.4g}", f"{bias:+.0%}", percent(covered), f"{width:.2f}"
                row(study.__name__, name, *figures, np.isnan(estimate).sum())
        if "simex" in wanted:
            corrections = np.array(list(pool.map(one_simex, seeds, chunksize=10)))
            header("Errors of the fit", "Quantity", "Bias of the plain fit", "Bias after SIMEX")
            for i, error in enumerate(ERRORS):
                for j, name in enumerate(("S", "a", "transition")):
                    row(error, name, *(percent(corrections[:, i, k, j] - 1) for k in range(2)))
    sys.exit("Coverage is below 92%." if lowest < 0.92 else 0)

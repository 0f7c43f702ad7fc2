"""Bias and coverage of the transition under thermal curves with kinks. Prints a Markdown table.

Usage: python benchmarks/kinks.py [EXPERIMENTS [DESIGN ...]]
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from speed import header, row

import stt_core as stt

DRAWS = 400
MEAN = 30.0
SD = 4.0
TEMPERATURES = np.repeat(np.arange(14.0, 39, 4), 4)
BRIERE = "q*T*max(T - T0, 0)*sqrt(max(Tm - T, 0))"
STICK = "a + b*T + c*max(T - Tb, 0)"


class Design(NamedTuple):
    """A true curve, the formula that is fitted to it, and how its responses are drawn."""

    name: str
    formula: str
    curve: Callable[[np.ndarray], np.ndarray]
    observe: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    error: str = "normal"


def briere(q: float, limit: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda heat: q * heat * np.maximum(heat - 13, 0) * np.sqrt(np.maximum(limit - heat, 0))


def broken_stick(corner: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda heat: 0.007 * (heat - 13) - 0.02 * np.maximum(heat - corner, 0)


def step(heat: np.ndarray) -> np.ndarray:
    return 0.12 - 0.08 * (heat >= 33)


def noisy(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return generator.normal(mean, 0.015)


def noisy_if_alive(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return np.where(mean > 0, noisy(mean, generator), 0.0)


def counted(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return generator.poisson(mean)


DESIGNS = [
    Design("Brière, limit 36, all dead at 38", BRIERE, briere(1e-4, 36), noisy_if_alive),
    Design("Brière, limit 37.5, all dead at 38", BRIERE, briere(1e-4, 37.5), noisy_if_alive),
    Design("Brière, limit 38, noise in every row", BRIERE, briere(1e-4, 38), noisy),
    Design("Brière, limit 37, Poisson counts", BRIERE, briere(2e-2, 37), counted, "poisson"),
    Design("Broken stick, break at 26", STICK, broken_stick(26), noisy),
    Design("Broken stick, break at 30, which is the mean", STICK, broken_stick(30), noisy),
    Design("A step at 33", "a + b*step(T - Tb)", step, noisy),
]


def true_transition(design: Design) -> float:
    """Average the true curve over a million quantiles of temperature."""
    heat = stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6, MEAN, SD)
    return float(design.curve(heat).mean() - design.curve(np.array(MEAN)))


def experiment(design: Design, seed: int) -> list[float]:
    """Return the estimated transition and its interval's ends, or NaN if the study is refused."""
    response = design.observe(design.curve(TEMPERATURES), np.random.default_rng(seed))
    table = pd.DataFrame({"T": TEMPERATURES, "y": response})
    fit = stt.Likelihood(design.formula, "y", error=design.error, level=None)
    try:
        result = stt.analyse(
            stt.Step(fit, table),
            variation=stt.Normal("T", MEAN, sd=SD),
            methods=["exact"],
            intervals=DRAWS,
            seed=seed,
        )["result"]
    except stt.InputError:
        return [np.nan] * 3
    return [result.transition.item(), *result.transition_interval.values.ravel()]


def report(design: Design, experiments: int) -> None:
    outcomes = np.array([experiment(design, seed) for seed in range(experiments)])
    is_refused = np.isnan(outcomes).any(axis=1)
    estimates, lows, highs = outcomes[~is_refused].T
    truth = true_transition(design)
    errors = estimates / truth - 1
    row(
        design.name,
        f"{errors.mean():+.0%} ± {100 * stats.sem(errors):.0f}",
        f"{np.mean((lows <= truth) & (truth <= highs)):.0%}",
        f"{np.median(highs - lows) / abs(truth):.2f}",
        str(is_refused.sum()),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    header("Curve", "Bias", "Coverage", "Width", "Refused")
    for number in map(int, sys.argv[2:] or range(len(DESIGNS))):
        report(DESIGNS[number], count)

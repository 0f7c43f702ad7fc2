"""Simulated surveys whose true transition is known. Nothing here comes from the package.

Unless a design says otherwise, F(N) = N/(1 + N) and N has mean 1. Variances are of logs. Every
effect and every error multiplies the density, and has mean 1.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

CURVES = {
    "N/(1 + N)": lambda N: N / (1 + N),
    "N*exp(-0.7*N)": lambda N: N * np.exp(-0.7 * N),
    "N^2/(0.25 + N^2)": lambda N: N**2 / (0.25 + N**2),
    "N*(1 - N/3)": lambda N: N * (1 - N / 3),
}
SATURATING, RICKER, SIGMOID, LOGISTIC = CURVES
SCORES = np.linspace(-9, 12, 2101)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()


class Design(NamedTuple):
    """A study file's text, less its tables' declarations, and a way to simulate those tables.

    Attributes:
        width: The median width, over the truth's size, that a reference method gives.
        term: The term that ``truth`` is the value of; else the exact ``quantity``.
        quantity: A variable of the decomposition, or the ``density`` at the highest equilibrium.
        mend: For a design that is declared wrongly, words that its warning must hold.
    """

    name: str
    study: str
    tables: Callable[[np.random.Generator], dict[str, pd.DataFrame]]
    truth: float
    width: float | None = None
    term: str | None = None
    mend: str | None = None
    quantity: str = "transition"


def lognormal(generator, variance, size):
    return generator.lognormal(-variance / 2, np.sqrt(variance), size)


def true_transition(variance, curve=SATURATING, mean=1.0):
    density = mean * np.exp(np.sqrt(variance) * SCORES - variance / 2)
    return CURVES[curve](density) @ WEIGHTS - CURVES[curve](mean)


def study(variation, curve=SATURATING):
    lines = "\n".join(variation.split("; "))
    return f'[model]\nformula = "{curve}"\n[[variation]]\ndata = "survey"\n{lines}\n'


def layout(generator, sites, plots, rows, uneven):
    """Each row's site and plot. An uneven survey has from 1 to about twice the usual numbers."""
    plots_at = generator.integers(1, 2 * plots, sites) if uneven else np.full(sites, plots)
    plots_at[0] = max(plots_at[0], 2)
    site_of_plot = np.repeat(np.arange(sites), plots_at)
    count = len(site_of_plot)
    rows_in = generator.integers(1, 2 * rows, count) if uneven else np.full(count, rows)
    rows_in[0] = max(rows_in[0], rows)
    plot = np.repeat(np.arange(count), rows_in)
    return site_of_plot[plot], plot


def quadrats(
    generator, sites=20, plots=4, rows=3, size=None, mean=1.0, uneven=False, logs=(0.5, 0.5)
):
    site, plot = layout(generator, sites, plots, rows, uneven)
    density = mean * lognormal(generator, logs[0], sites)[site]
    density *= lognormal(generator, logs[1], plot.max() + 1)[plot]
    area = generator.choice([0.5, 1, 2], len(plot)) if uneven else np.ones(len(plot))
    clumping = generator.gamma(size, 1 / size, len(plot)) if size else 1
    counts = generator.poisson(density * area * clumping)
    return {"survey": pd.DataFrame({"site": site, "plot": plot, "area": area, "N": counts})}


def samples(generator, sites, gamma=False, uneven=False):
    site, plot = layout(generator, sites, 10, 2, uneven)
    effects = generator.gamma(3, 1 / 3, sites) if gamma else lognormal(generator, 0.4, sites)
    values = effects[site] * lognormal(generator, 0.2, plot.max() + 1)[plot]
    values *= lognormal(generator, 0.1, len(plot))
    return {"survey": pd.DataFrame({"site": site, "plot": plot, "N": values})}


def gamma_sites_truth():
    sites = stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, 3) / 3
    density = sites[:, None] * np.exp(np.sqrt(0.2) * SCORES - 0.1)
    return (density / (1 + density) @ WEIGHTS).mean() - 0.5


def gamma_patches(generator):
    """The errors are lognormal and the patches are not, so no one scale suits both."""
    site = np.repeat(np.arange(40), 4)
    values = generator.gamma(1.5, 1 / 1.5, 40)[site] * lognormal(generator, 0.2, len(site))
    return {"survey": pd.DataFrame({"site": site, "N": values})}


def patches(generator, count):
    return {"survey": pd.DataFrame({"N": lognormal(generator, 0.7, count)})}


def two_species(generator, sites, uneven=False):
    logs = generator.multivariate_normal([-0.15, -0.15], [[0.3, 0.18], [0.18, 0.3]], sites)
    site = np.repeat(np.arange(sites), generator.integers(1, 4, sites) if uneven else 2)
    values = np.exp(logs[site]) * lognormal(generator, 0.3, (len(site), 2))
    return {"survey": pd.DataFrame({"site": site, "R": values[:, 0], "C": values[:, 1]})}


def covariance_truth():
    """Weighting by C moves the mean of log R by their covariance."""
    logs = np.sqrt(0.3) * SCORES - 0.15
    return (special.expit(logs + 0.18) - special.expit(logs)) @ WEIGHTS


def trials(generator, highest, count=40):
    density = np.resize(np.linspace(highest / 8, highest, 8), count)
    response = density / (1 + density) * generator.lognormal(0, 0.15, count)
    return {"survey": pd.DataFrame({"N": density, "y": response})}


def fit_study(*formulas):
    named = ", ".join(f'"curve {at}" = "{text}"' for at, text in enumerate(formulas, start=1))
    return (
        f'[[fit]]\ndata = "survey"\nresponse = "y"\nerror = "lognormal"\nformulas = {{ {named} }}\n'
        f"[[variation]]\nmeans.N = 1\nvariances.N = {np.expm1(0.7)}\n"
        'distribution = "lognormal"\n'
    )


def from_literature(generator):
    """The published values come in a table of one row, from which the study file is filled in."""
    values = pd.DataFrame(generator.normal(1, 0.2, (1, 2)), columns=["a", "b"])
    return {**patches(generator, 100), "published": values}


def transect(generator):
    logs = generator.standard_normal(100)
    for at in range(1, 100):
        logs[at] = 0.8 * logs[at - 1] + 0.6 * logs[at]
    return {"survey": pd.DataFrame({"x": np.arange(100), "N": np.exp(0.7**0.5 * logs - 0.35)})}


def plane(generator):
    """100 patches at random in a 10 by 10 square, with a range of 1.5 and a nugget of 0.2."""
    places = generator.uniform(0, 10, (100, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    factor = np.linalg.cholesky(0.8 * np.exp(-distances / 1.5) + 0.2 * np.eye(100))
    values = np.exp(0.7**0.5 * factor @ generator.standard_normal(100) - 0.35)
    return {"survey": pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "N": values})}


def half_empty(generator):
    site = np.repeat(np.arange(60), 3)
    density = generator.binomial(1, 0.5, 60) * 2 * lognormal(generator, 0.02, 60)
    return {
        "survey": pd.DataFrame({"site": site, "N": density[site] * lognormal(generator, 0.05, 180)})
    }


def half_empty_truth():
    return (true_transition(0.02, mean=2) + 2 / 3) / 2 - 0.5


COLUMN = 'columns.N = "N"'
NESTED = f'{COLUMN}; nest = "site/plot"; acts_at = "plot"'
LOGS = 'transform = "log"; distribution = "lognormal"'
POISSON, NEGBIN = f'{NESTED}; error = "poisson"', f'{NESTED}; error = "negbin"'
BY_SITE = 'nest = "site"; acts_at = "site"'
PAIR = f'columns = {{ R = "R", C = "C" }}; {BY_SITE}'
CANDIDATES = fit_study("a*N/(1 + b*N)", "a/b*(1 - exp(-b*N))", "a*N*exp(-b*N)")
PUBLISHED = study(f"{COLUMN}; {LOGS}", "a*N/(1 + b*N)").replace(
    "[[variation]]",
    "parameters.a = { value = $a, se = 0.2 }\n"
    "parameters.b = { value = $b, se = 0.2 }\n[[variation]]",
)
COUNTS, SITES, PATCHES = true_transition(1.0), true_transition(0.6), true_transition(0.7)
single_quadrats = partial(quadrats, plots=12, rows=1)


def few_sites(name, sites, width=None, curve=SATURATING, how=LOGS, **options):
    truth = gamma_sites_truth() if options.get("gamma") else true_transition(0.6, curve)
    tables = partial(samples, sites=sites, **options)
    return Design(name, study(f"{NESTED}; {how}", curve), tables, truth, width)


def counted(name, how=POISSON, width=None, curve=SATURATING, **options):
    truth = true_transition(1.0, curve, options.get("mean", 1.0))
    return Design(
        name, study(f'{how}; effort = "area"', curve), partial(quadrats, **options), truth, width
    )


def covarying(name, sites, width=None, how=LOGS, **options):
    tables = partial(two_species, sites=sites, **options)
    text = study(f"{PAIR}; {how}", "C*R/(1 + R)")
    return Design(name, text, tables, covariance_truth(), width, "total:Cov(C,R)")


RIGHT = [
    counted("1. 20 sites × 4 plots × 3 Poisson quadrats", width=1.19),
    counted("2. The same, negative binomial of size 1", NEGBIN, 1.65, size=1),
    counted("3. 20 sites × 12 plots × 1 Poisson quadrat", width=1.03, plots=12, rows=1),
    *(
        few_sites(f"4. {sites} sites × 10 plots × 2 samples", sites, width)
        for sites, width in ((3, 7.2), (5, 4.0), (8, 2.4), (14, 1.5), (20, 1.1))
    ),
    few_sites("5. 5 sites whose effects are gamma", 5, 4.1, gamma=True),
    few_sites("5. 14 sites whose effects are gamma", 14, 1.6, gamma=True),
    Design("6. 15 patches", study(f"{COLUMN}; {LOGS}"), partial(patches, count=15), PATCHES, 1.9),
    covarying("7. The Cov term, 20 sites × 2 samples", 20, 3.8),
    covarying("7. The Cov term, 40 sites × 2 samples", 40, 2.3),
    Design(
        "8. Three candidates, trials up to 1", CANDIDATES, partial(trials, highest=1), PATCHES, 0.71
    ),
    Design(
        "8. Three candidates, trials up to 4", CANDIDATES, partial(trials, highest=4), PATCHES, 0.40
    ),
    Design(
        "9. Parameters with standard errors, 100 patches", PUBLISHED, from_literature, PATCHES, 1.07
    ),
    Design(
        "10. A transect of 100 patches",
        study(f'{COLUMN}; {LOGS}; position = "x"'),
        transect,
        PATCHES,
        2.7,
    ),
    Design(
        "11. Half of 60 sites empty, empirical",
        study(f'{COLUMN}; {BY_SITE}; distribution = "empirical"'),
        half_empty,
        half_empty_truth(),
    ),
]
FURTHER = [
    counted("As 1, unbalanced, with uneven effort", uneven=True),
    counted("As 2, unbalanced, Ricker curve", NEGBIN, curve=RICKER, size=1, uneven=True),
    counted("As 1, 5 sites", sites=5),
    counted("As 1, mean 0.2 (85% zeros)", mean=0.2),
    counted("As 3, mean 0.2", plots=12, rows=1, mean=0.2),
    few_sites("As 4, 5 sites, unbalanced", 5, uneven=True),
    few_sites("As 4, 8 sites, unbalanced, Ricker curve", 8, curve=RICKER, uneven=True),
    few_sites("As 4, 8 sites, sigmoid curve", 8, curve=SIGMOID),
    few_sites("As 4, 8 sites, logistic curve", 8, curve=LOGISTIC),
    few_sites("As 4, 8 sites, lognormal, no transform", 8, how='distribution = "lognormal"'),
    few_sites("As 4, 8 sites, empirical, no transform", 8, how='distribution = "empirical"'),
    Design(
        "As 6, lognormal, no transform",
        study(f'{COLUMN}; distribution = "lognormal"'),
        partial(patches, count=15),
        PATCHES,
    ),
    Design(
        "40 gamma patches × 4 samples, with lognormal errors",
        study(f'{COLUMN}; {BY_SITE}; distribution = "gamma"'),
        gamma_patches,
        stats.gamma(1.5, scale=1 / 1.5).expect(CURVES[SATURATING]) - 0.5,
    ),
    Design("As 6, a plain sample", study(COLUMN), partial(patches, count=15), PATCHES),
    Design("A plain sample of 100 patches", study(COLUMN), partial(patches, count=100), PATCHES),
    covarying("As 7, 20 sites, unbalanced", 20, uneven=True),
    covarying("As 7, 40 sites, empirical, no transform", 40, how='distribution = "empirical"'),
    Design(
        "As 8, one curve, 12 trials",
        fit_study("a*N/(1 + b*N)"),
        partial(trials, highest=4, count=12),
        PATCHES,
    ),
    Design(
        "As 10, a plain sample with position", study(f'{COLUMN}; position = "x"'), transect, PATCHES
    ),
    Design(
        "100 correlated patches in a plane",
        study(f'{COLUMN}; {LOGS}; position = ["x", "y"]'),
        plane,
        PATCHES,
    ),
]
WRONG = [
    Design(
        "1 with log1p",
        study(f'{NESTED}; transform = "log1p"; distribution = "lognormal"'),
        quadrats,
        COUNTS,
        mend='error = "poisson"',
    ),
    Design(
        "3 with no error",
        study(f'{NESTED}; distribution = "lognormal"'),
        single_quadrats,
        COUNTS,
        mend='error = "poisson"',
    ),
    Design("10 with no position", study(f"{COLUMN}; {LOGS}"), transect, PATCHES, mend="position ="),
    Design(
        "11 as gamma",
        study(f'{COLUMN}; {BY_SITE}; distribution = "gamma"'),
        half_empty,
        half_empty_truth(),
        mend='"empirical"',
    ),
]

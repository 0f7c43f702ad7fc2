"""Bias, coverage and width with real, heavily sampled regions as the truth. Prints Markdown.

Usage: python benchmarks/regions.py TABLE [SURVEYS [PATTERN]]

TABLE has the columns region, patch, year and value; docs/validation.md credits its sources. Each
survey draws sites with replacement, and is analysed with no distribution named. The run fails if a
target is missed.
"""

import re
import sys
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from speed import header, row

import stt_core as stt

YEARS, FEW_SITES, DRAWS = 6, 7, 500


class Region(NamedTuple):
    """``kind`` says what a patch's rows are: one density, cells within it, or years."""

    name: str
    kind: str
    error: str = "poisson"

    @property
    def sites(self) -> int:
        return 20 if self.kind == "years" else 25


USUAL = [
    Region("Faramea", "density"),
    Region("Poulsenia", "density"),
    Region("Beilschmiedia", "cells", "negbin"),
    Region("webworms", "cells"),
    Region("LEMA", "cells", "negbin"),
    Region("DM", "years"),
    Region("OT", "years"),
    Region("coal tit", "years"),
]
HOT_SPOTS, BIOMASS = Region("Gustavia", "density"), Region("cod", "cells", "tweedie")


def true_densities(region: Region, rows: pd.DataFrame) -> np.ndarray:
    if region.kind == "years":
        return (
            rows.value / rows.groupby("year").value.transform("mean") * rows.value.mean()
        ).values
    return rows.groupby("patch").value.mean().values


def true_transitions(densities: np.ndarray) -> np.ndarray:
    m = densities.mean()
    saturating, ricker = densities / (1 + densities / m), densities * np.exp(-densities / m)
    return np.array([saturating.mean() - m / 2, ricker.mean() - m / np.e])


def survey(
    region: Region, rows: pd.DataFrame, sites: int, generator: np.random.Generator
) -> pd.DataFrame:
    if region.kind == "years":
        values = rows.pivot(index="patch", columns="year", values="value").values
        first = generator.integers(values.shape[1] - YEARS + 1)
        chosen = values[generator.integers(len(values), size=sites), first : first + YEARS]
        site, year, _ = np.indices((sites, YEARS, 2)).reshape(3, -1)
        return pd.DataFrame(
            {"site": site, "year": year, "N": generator.poisson(chosen[site, year])}
        )
    patches = [own.values for _, own in rows.groupby("patch").value]
    seen = [generator.choice(patches[at], 4) for at in generator.integers(len(patches), size=sites)]
    values = generator.poisson(seen) if region.kind == "density" else seen
    return pd.DataFrame({"site": np.repeat(range(sites), 4), "N": np.ravel(values)})


def estimator(region: Region) -> stt.Estimator:
    occasion = "year" if region.kind == "years" else None
    return stt.Components("N", "site", error=region.error, occasion=occasion)


def one_survey(region: Region, rows: pd.DataFrame, sites: int, seed: int) -> np.ndarray:
    """Each curve's estimate, its two ends, and whether there is a warning; NaN if refused."""
    generator = np.random.default_rng([seed, sites, zlib.crc32(region.name.encode())])
    step = stt.Step(estimator(region), survey(region, rows, sites, generator))
    model = stt.FormulaModel(
        {"saturating": {"total": "N/(1 + N/m)"}, "ricker": {"total": "N*exp(-N/m)"}},
        parameters={"m": true_densities(region, rows).mean()},
    )
    options = {"methods": "exact", "intervals": DRAWS, "seed": seed, "progress": False}
    try:
        with warnings.catch_warnings(action="ignore", category=stt.ScaleTransitionWarning):
            result = stt.analyse(step, model=model, **options)["result"].isel(method=0)
    except stt.InputError:
        return np.full((2, 4), np.nan)
    warned = [bool(result.attrs["warnings"])] * 2
    return np.column_stack([result.transition, result.transition_interval, warned])


def scores(outcomes: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """A refused survey does not cover. The width is the median's, over the truth's size."""
    estimate, lower, upper, warned = np.moveaxis(outcomes, -1, 0)
    return {
        "bias": np.nanmean(estimate, axis=0) / truth - 1,
        "coverage": np.mean((lower <= truth) & (truth <= upper), axis=0),
        "width": np.nanmedian(upper - lower, axis=0) / abs(truth),
        "warned": np.nanmean(warned[:, 0]),
        "refused": np.isnan(estimate[:, 0]).sum(),
    }


def misses(found: dict[tuple[Region, int], dict[str, np.ndarray]]) -> list[str]:
    missed = []
    for is_few, most_bias in ((False, 0.12), (True, 0.2)):
        own = [v for (one, n), v in found.items() if one in USUAL and (n == FEW_SITES) == is_few]
        if len(own) < len(USUAL):
            continue
        coverage, bias, width = (
            np.array([v[k] for v in own]) for k in ("coverage", "bias", "width")
        )
        size = str(FEW_SITES) if is_few else "20 or 25"
        row("Mean of those eight", size, *pairs(abs(bias).mean(0), coverage.mean(0), width.mean(0)))
        targets = {
            "mean coverage": coverage.mean(0).min() >= 0.93,
            "least coverage": coverage.min() >= 0.88,
            "bias": abs(bias).mean(0).max() < most_bias,
        }
        missed += [f"{name} with {size} sites" for name, is_met in targets.items() if not is_met]
    cod = [v["coverage"].min() for (one, _), v in found.items() if one == BIOMASS]
    return missed + ["coverage of cod"] * bool(min(cod, default=1) < 0.9)


def pairs(bias: np.ndarray, coverage: np.ndarray, width: np.ndarray) -> list[str]:
    each = ((bias, "+.0%"), (coverage, ".1%"), (width, ".2f"))
    return [", ".join(format(value, style) for value in values) for values, style in each]


if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1])
    surveys, pattern = int(sys.argv[2] if sys.argv[2:] else 200), "".join(sys.argv[3:])
    header("Region", "Sites", "Bias", "Coverage", "Width", "Warned", "Refused")
    found = {}
    with ProcessPoolExecutor() as pool:
        for region in (one for one in (*USUAL, HOT_SPOTS, BIOMASS) if re.search(pattern, one.name)):
            rows = table[table.region == region.name]
            for sites in (region.sites, FEW_SITES):
                work = partial(one_survey, region, rows, sites)
                outcomes = np.array(list(pool.map(work, range(surveys), chunksize=10)))
                own = scores(outcomes, true_transitions(true_densities(region, rows)))
                shown = pairs(own["bias"], own["coverage"], own["width"])
                row(region.name, sites, *shown, f"{own['warned']:.0%}", own["refused"])
                found[region, sites] = own
    missed = misses(found)
    sys.exit("Missed: " + "; ".join(missed) if missed else 0)

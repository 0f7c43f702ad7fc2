"""Bias, coverage and width on each survey design, through study files. Prints Markdown.

Usage: python benchmarks/surveys.py [SURVEYS [PATTERN]]

PATTERN picks designs by name. The run fails if one of the numbered designs misses a target.
"""

import re
import sys
import tempfile
import warnings
import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np
from designs import FURTHER, RIGHT, WRONG, Design
from monitoring import MISDECLARED, MONITORING
from shapes import MISSHAPEN, SHAPES
from speed import header, row

import stt_core as stt
import stt_registry


class Outcome(NamedTuple):
    """NaN where the study was refused."""

    estimate: float
    lower: float
    upper: float
    warnings: list[str]


def one_survey(design: Design, seed: int, draws: int = 1000) -> Outcome:
    tables = design.tables(np.random.default_rng([seed, zlib.crc32(design.name.encode())]))
    published = tables.pop("published").iloc[0].to_dict() if "published" in tables else {}
    text = (
        f'format = 1\ndata.survey.file = "survey.csv"\n'
        f"{Template(design.study).substitute(published)}"
        f"[averaging]\nintervals = {draws}\nseed = {seed}\n"
    )
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
        tables["survey"].to_csv(Path(folder, "survey.csv"), index=False)
        Path(folder, "study.toml").write_text(text)
        try:
            results = stt_registry.run_study(folder, progress=False)
        except stt.InputError as error:
            return Outcome(np.nan, np.nan, np.nan, [str(error).partition(": ")[2]])
    name = "contribution" if design.term else design.quantity
    result = results["equilibria" if name == "density" else "result"].sel(averager="exact")
    result = result.isel(root=result.density.argmax("root")) if name == "density" else result
    result = result.sel(term=design.term) if design.term else result
    # That the quadratic approximation is poor says nothing against the design.
    said = [line for line in result.attrs["warnings"].splitlines() if "approximation" not in line]
    return Outcome(float(result[name]), *result[f"{name}_interval"].values, said)


class Figures(NamedTuple):
    """Shares and ratios. The width is the median interval's, over the truth's size."""

    bias: float
    bias_error: float
    coverage: float
    width: float
    warned: float
    refused: int


def figures(design: Design, outcomes: list[Outcome]) -> Figures:
    estimate, lower, upper = np.array([outcome[:3] for outcome in outcomes]).T
    ratios = estimate[~np.isnan(estimate)] / design.truth
    warned = [any((design.mend or "") in line for line in one.warnings) for one in outcomes]
    return Figures(
        ratios.mean() - 1,
        ratios.std(ddof=1) / np.sqrt(len(ratios)),
        np.mean((lower <= design.truth) & (design.truth <= upper)),
        np.nanmedian(upper - lower) / abs(design.truth),
        np.mean(warned),
        len(estimate) - len(ratios),
    )


def misses(design: Design, found: Figures) -> list[str]:
    if design.mend:
        return ["warnings"] if found.warned < 0.9 else []
    if design.width is None:
        return []
    # In 5 the declared distribution is wrong, and in 8 the best candidate often is.
    may_be_biased = design.name.startswith(("5.", "8."))
    most_bias = {"M7": 0.25, "M9": 0.25}.get(
        design.name[:2], 0.15 if design.name[0] == "M" else 0.1
    )
    targets = [
        ("coverage", found.coverage >= 0.92),
        ("width", found.width <= 1.3 * design.width),
        ("bias", may_be_biased or abs(found.bias) <= most_bias),
        ("refusals", not found.refused),
    ]
    return [name for name, is_met in targets if not is_met]


if __name__ == "__main__":
    surveys, pattern = int(sys.argv[1] if sys.argv[1:] else 500), "".join(sys.argv[2:])
    header("Survey", "Bias", "Coverage", "Width", "Reference width", "Warned", "Refused")
    missed = []
    with ProcessPoolExecutor() as pool:
        for design in (
            one
            for one in (*RIGHT, *FURTHER, *MONITORING, *SHAPES, *WRONG, *MISDECLARED, *MISSHAPEN)
            if re.search(pattern, one.name)
        ):
            outcomes = list(pool.map(partial(one_survey, design), range(surveys), chunksize=10))
            found = figures(design, outcomes)
            row(
                design.name,
                f"{found.bias:+.0%} ± {100 * found.bias_error:.0f}",
                f"{found.coverage:.1%}",
                f"{found.width:.2f}",
                design.width or "",
                f"{found.warned:.0%}",
                found.refused,
            )
            kinds = Counter(
                re.sub(r"[\d.]+", "#", w)[:70] for one in outcomes for w in one.warnings
            )
            for text, count in kinds.most_common():
                print(f"    {count} × {text}", file=sys.stderr)
            missed += [f"{design.name}: {name}" for name in misses(design, found)]
    sys.exit("Missed: " + "; ".join(missed) if missed else 0)

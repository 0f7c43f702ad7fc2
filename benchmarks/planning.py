"""The planner's predictions, beside surveys from the generators in designs.py. Prints Markdown.

The pilot has so many units that its estimates are nearly the truth. Those of counts keep the bias
of Laplace's approximation, so there the generator is given the estimates too.

Usage: python benchmarks/planning.py [SURVEYS]
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from designs import RIGHT, patches, quadrats, samples, true_transition
from speed import header, row
from surveys import figures, one_survey

import stt_core as stt
import stt_registry

CASES = {
    "1. ": (partial(quadrats, sites=3000), {"site": 20}),
    "2. ": (partial(quadrats, sites=3000, size=1), {"site": 20}),
    "4. 5 ": (partial(samples, sites=3000), {"site": 5}),
    "4. 14 ": (partial(samples, sites=3000), {"site": 14}),
    "6. ": (partial(patches, count=20_000), {"row": 15}),
}


def predicted(study, pilot, design, surveys):
    with tempfile.TemporaryDirectory() as folder:
        pilot(np.random.default_rng(0))["survey"].to_csv(Path(folder, "survey.csv"), index=False)
        Path(folder, "study.toml").write_text(
            f'format = 1\ndata.survey.file = "survey.csv"\n{study}'
        )
        return stt_registry.plan_study(
            folder, design=design, surveys=surveys, scheduler=2
        ).squeeze()


def as_estimated(design, pilot):
    """A design of counts, with the pilot's estimates as its truth."""
    error = "negbin" if "negbin" in design.study else "poisson"
    found = stt.components(
        pilot(np.random.default_rng(0))["survey"], "N", nest="site/plot", error=error
    )
    logs, mean = found.variance.values, found.natural_mean.item()
    size = found["size"].item() if "size" in found else None
    tables = partial(quadrats, mean=mean, logs=logs, size=size)
    return design._replace(tables=tables, truth=true_transition(logs.sum(), mean=mean))


if __name__ == "__main__":
    warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
    surveys, apart = int(sys.argv[1] if sys.argv[1:] else 500), []
    header("Survey", "Width, planned", "found", "Coverage, planned", "found")
    for start, (pilot, counts) in CASES.items():
        design = next(one for one in RIGHT if one.name.startswith(start))
        plan = predicted(design.study, pilot, counts, surveys)
        design = as_estimated(design, pilot) if pilot.func is quadrats else design
        with ProcessPoolExecutor() as pool:
            outcomes = pool.map(
                partial(one_survey, design, draws=500), range(surveys), chunksize=10
            )
            found = figures(design, list(outcomes))
        width, coverage = plan.relative_width.item(), plan.coverage.item()
        row(
            design.name,
            f"{width:.2f}",
            f"{found.width:.2f}",
            f"{coverage:.1%}",
            f"{found.coverage:.1%}",
        )
        # Each side has its own Monte Carlo error, and the pilot's estimates are not quite true.
        error = np.hypot(np.sqrt(2) * plan.interval_width_error / plan.interval_width, 0.02)
        is_near = abs(width / found.width - 1) < 3 * error
        if not is_near or abs(coverage - found.coverage) > 3 * np.sqrt(2 * 0.95 * 0.05 / surveys):
            apart.append(design.name)
    sys.exit("They disagree: " + "; ".join(apart) if apart else 0)

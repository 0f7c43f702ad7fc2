"""New responses from a fitted model, for planning."""

from __future__ import annotations

import attrs
import numpy as np
import pandas as pd

from stt_core import Simulated
from stt_core.toolkit.columns import select_columns
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Numbers
from stt_methods.fitting.candidate import Candidate
from stt_methods.fitting.families import Counts
from stt_methods.fitting.observations import DURATION, RESPONSE, TRIALS, Observations


def new_responses(
    fitted: Candidate,
    numbers: Numbers,
    seen: Observations,
    table: pd.DataFrame,
    generator: np.random.Generator,
) -> Simulated:
    """Responses at the table's predictors, with errors like those of the fit's own data."""
    problem = fitted.problem
    replicates = list(seen.samples.labels)
    data = select_columns(table, seen.samples.origins, replicates)
    known = {name: data.values.get(name, value) for name, value in problem.known.items()}
    duration = data.values.get(DURATION, problem.duration)
    at_rows = attrs.evolve(
        problem, known=known, weights=np.ones(len(data)), duration=duration, most_steps=1000
    )
    point = np.array([numbers[name] for name in problem.free])
    mean = at_rows.predict(point[None, None])[0, 0]
    usable = np.isfinite(mean)
    family = problem.family
    mean = np.where(usable, mean, 0.0)
    if family.name == "binomial":
        trials = data.values[TRIALS].astype(int)
        values = generator.binomial(trials, np.clip(mean / np.maximum(trials, 1), 0, 1))
    elif isinstance(family, Counts):
        size = fitted.point[-1]
        if problem.has_size:
            gamma_effect = generator.gamma(size, 1 / size, len(mean))
        else:
            gamma_effect = np.ones(len(mean))
        values = generator.poisson(mean.clip(0) * gamma_effect)
    else:
        between, within = _error_variances(fitted, seen)
        if replicates:
            patch = data.nested(replicates)[-1]
        else:
            patch = np.arange(len(data))
        errors = generator.normal(0, between**0.5, patch.max() + 1)[patch]
        errors += generator.normal(0, within**0.5, len(patch))
        if family.name == "lognormal":
            # The fit is to each patch's mean, whose median is then the model's value.
            of_mean = np.log1p(np.expm1(within) / np.bincount(patch)[patch])
            values = mean * np.exp(errors + (of_mean - within) / 2)
        elif family.name == "gamma":
            values = mean * np.exp(errors - (between + within) / 2)
        else:
            values = mean + errors
    column = np.full(len(table), np.nan)
    column[data.positions] = np.where(usable, values, np.nan)
    return Simulated({seen.samples.origins[RESPONSE]: column})


def _error_variances(fitted: Candidate, seen: Observations) -> tuple[float, float]:
    """Split the error variance between patches and replicates, on the scale where errors add."""
    problem = fitted.problem
    patch = seen.patch
    sizes = np.bincount(seen.patch)
    is_log = problem.family.name in ("lognormal", "gamma")

    def predicted(known: dict[str, Array], rows: int, duration: Array | None) -> Array:
        at = attrs.evolve(problem, known=known, weights=np.ones(rows), duration=duration)
        return np.asarray(at.predict(fitted.point[None, None])[0, 0])

    def within(values: Array) -> float:
        with np.errstate(all="ignore"):
            if is_log:
                values = np.log(values)
            gaps = values - (np.bincount(patch, values) / sizes)[patch]
        return float(np.sum(gaps[np.isfinite(gaps)] ** 2) / max(len(patch) - len(sizes), 1))

    residuals = problem.family.residuals(
        predicted(dict(problem.known), len(sizes), problem.duration)
    )
    total = float(residuals @ residuals / max(len(residuals) - len(problem.free), 1))
    if problem.family.name == "gamma":
        total = float(np.log1p(total))
    samples = seen.samples.values
    known = {name: samples.get(name, value) for name, value in problem.known.items()}
    # Error in the predictors is in the residuals too, and a simulated survey brings its own.
    passed_on = within(predicted(known, len(patch), samples.get(DURATION, problem.duration)))
    own = within(samples[RESPONSE])
    return max(total - (own + passed_on) * float(np.mean(1 / sizes)), 0.0), own

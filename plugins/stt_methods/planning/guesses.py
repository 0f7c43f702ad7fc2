"""Guessed variation as the truth for a plan, where there is no pilot survey."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from stt_core import InputError, Lognormal, Nested, Normal, SpatialVariation, Step
from stt_core.toolkit.distributions import Array, distribution_with_moments, marginal
from stt_core.toolkit.formatting import format_setting
from stt_methods.planning.pilots import ROW
from stt_methods.surveys.estimator import Components
from stt_methods.surveys.fit import Effects
from stt_methods.surveys.mixed.families import Dispersion
from stt_methods.surveys.population import Population

_LAST = ("residual", ROW)


def survey_of(
    guess: SpatialVariation, design: Mapping[str, int], error: str | None
) -> tuple[Step, Population]:
    """Make the step that would analyse a survey of this variation, on one row; and its truth.

    With ``error = "poisson"``, the rows are counts.
    """
    parts = guess.independent_parts()
    if len(parts) == 1:
        guess = parts[0]
    names = guess.names
    if guess.all_levels:
        levels = list(guess.all_levels)
        covariance = [
            [[guess.level_covariance(k, a, b) for b in names] for a in names] for k in levels
        ]
    else:
        levels = [ROW]
        covariance = [[[guess.covariance_of(a, b) for b in names] for a in names]]
    nest = tuple(level for level in levels if level not in _LAST)
    missing = [level for level in nest or [ROW] if level not in design]
    if missing:
        raise InputError(
            "With no pilot survey, say how many to sample: "
            f"{format_setting('design', {missing[0]: [10, 20]}, in_files=False)}."
        )
    has_rows = design.get(ROW, 1) > 1 or bool(error)
    if levels[-1] not in _LAST and not has_rows:
        nest = nest[:-1]  # Each innermost unit is then one row.
    laws = {name: type(law) for name in names if (law := marginal(guess, name))}
    spatial = max(len(guess.levels), 1)
    estimator = Components(
        list(names),
        nest,
        acts_at=nest[spatial - 1] if spatial <= len(nest) else "residual",
        distribution=laws if laws and not error else None,
        transform=None if error else {name: "log" for name in names if laws.get(name) is Lognormal},
        error=error,
    )
    table = pd.DataFrame(1.0, [0], [*(level for level in levels if level not in _LAST), *names])
    terms = [*nest, "row" if error else "residual"]
    return Step(estimator, table), _population(guess, terms, np.array(covariance, float), spatial)


def _population(
    guess: SpatialVariation, terms: Sequence[str], covariance: Array, spatial: int
) -> Population:
    """Give the truth. With only moments, a positive variable is lognormal, and any other normal."""
    names = guess.names
    means = np.array([guess.mean_of(name) for name in guess.names], float)
    covariance = np.pad(covariance, ((0, len(terms) - len(covariance)), (0, 0), (0, 0)))
    laws = {
        name: guess
        if guess.has_distribution
        else distribution_with_moments(
            Lognormal if mean > 0 else Normal, name, mean, guess.covariance_of(name, name)
        )
        for name, mean in zip(names, means, strict=True)
    }
    pairs = list(combinations_with_replacement(range(len(names)), 2))
    components = {
        term: {(names[i], names[j]): own[i, j] for i, j in pairs}
        for term, own in zip(terms[:spatial], covariance, strict=False)
    }
    effects = Effects([None] * len(names), means, covariance[None], [Dispersion(0, 2)] * len(names))
    return Population(effects, Nested(dict(zip(names, means, strict=True)), components), laws)

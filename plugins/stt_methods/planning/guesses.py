"""Guessed variation as the truth for a plan, where there is no pilot survey."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from stt_core import Gamma, InputError, Lognormal, Normal, SpatialVariation, Step
from stt_core.toolkit import Family, marginal, spell
from stt_methods.planning.pilots import ROW
from stt_methods.surveys.estimator import Components
from stt_methods.surveys.population import Population

_LAST = ("residual", ROW)


def survey_of(
    guess: SpatialVariation, design: Mapping[str, int], error: str | None
) -> tuple[Step, Population]:
    """Make the step that would analyse a survey of this variation, on one row; and its truth.

    With ``error = "poisson"``, the rows are counts.
    """
    parts = guess.independent_parts()
    guess = parts[0] if len(parts) == 1 else guess
    names = guess.names
    if guess.all_levels:
        levels = list(guess.all_levels)
        covariance = [
            [[guess.level_covariance(k, a, b) for b in names] for a in names] for k in levels
        ]
    else:
        levels, covariance = [ROW], [[[guess.covariance_of(a, b) for b in names] for a in names]]
    nest = tuple(level for level in levels if level not in _LAST)
    if missing := [level for level in nest or [ROW] if level not in design]:
        raise InputError(
            "With no pilot survey, say how many to sample: "
            f"{spell('design', {missing[0]: [10, 20]}, in_files=False)}."
        )
    has_rows = design.get(ROW, 1) > 1 or bool(error)
    if levels[-1] not in _LAST and not has_rows:
        nest = nest[:-1]  # Each innermost unit is then one row.
    laws = {name: type(law) for name in names if (law := marginal(guess, name))}
    positive = {name: Lognormal if guess.mean_of(name) > 0 else Normal for name in names}
    families: dict[str, Family] = {
        n: laws[n] if laws.get(n) in (Normal, Gamma) else positive[n] for n in names
    }
    spatial = max(len(guess.levels), 1)
    estimator = Components(
        list(names),
        nest,
        acts_at=nest[spatial - 1] if spatial <= len(nest) else "residual",
        distribution=laws if laws and not error else None,
        transform=None if error else {name: "log" for name in names if laws.get(name) is Lognormal},
        error=error,
    )
    columns = {name: name for name in names}
    sizes = dict.fromkeys(names if error else (), np.inf)
    table = pd.DataFrame(1.0, [0], [*(level for level in levels if level not in _LAST), *names])
    return Step(estimator, table), Population(
        guess, columns, nest, np.array(covariance, float), families, sizes
    )

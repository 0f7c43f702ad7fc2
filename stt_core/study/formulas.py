"""The parts of a study's variation that depend on its parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core.averaging.sweeps import labelled
from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.models.formula import FormulaModel
from stt_core.quantities import Parameter, Values
from stt_core.study.parameters import Posterior, has_draws_of
from stt_core.variation.pointwise import on_arrays


def formula_parameters(variation: SpatialVariation | None) -> list[str]:
    """Name the parameters that a variation needs."""
    if variation:
        return list(variation.parameters)
    return []


@attrs.frozen(eq=False)
class Formulas:
    """Such parts, the estimates of their parameters, and those of them that have an ``se``."""

    parts: Sequence[SpatialVariation] = ()
    values: Values = attrs.field(factory=dict)
    with_errors: Mapping[str, Parameter] = attrs.field(factory=dict)

    @classmethod
    def of(
        cls,
        variation: SpatialVariation | None,
        stated: Mapping[str, Any],
        draws: pd.DataFrame | None,
        swept: Values,
    ) -> tuple[Formulas, list[SpatialVariation]]:
        """Also give all the parts of the variation, with the estimates put in."""
        if variation is None or not (names := formula_parameters(variation)):
            return cls(), [] if variation is None else [variation]
        given = {name: stated[name] for name in names if name in stated}
        if draws is not None and has_draws_of(draws, names):
            given |= Posterior.of(draws, names, ()).means
        given |= {name: swept[name] for name in names if name in swept}
        holder = FormulaModel(" + ".join(names)).with_parameters(given)
        for name in names:
            if name not in holder.values:
                raise InputError(
                    f"A mean, variance or covariance is a formula of {name}, which needs one "
                    "value. Give it in parameters, or as a column of draws."
                )
        values = {k: labelled(k, v) if np.ndim(v) else v for k, v in holder.values.items()}
        parts = variation.independent_parts()
        with_errors = {name: one for name, one in holder.parameters.items() if one.se}
        found = cls([one for one in parts if one.parameters], values, with_errors)
        return found, [one.with_parameters(values) for one in parts]

    def redrawn(self, part: SpatialVariation, drawn: Values) -> SpatialVariation:
        """Work out one part again at some draws of the parameters, if it depends on them."""
        for formula in self.parts:
            if formula.names == part.names:
                return on_arrays(formula.with_parameters({**self.values, **drawn}))
        return part

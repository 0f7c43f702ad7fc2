"""Variation whose moments are formulas of parameters, such as those of another program's model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.models.parser import parse
from stt_core.quantities import Array, Values
from stt_core.variation.families import Family, with_distribution
from stt_core.variation.moments import Moments
from stt_core.variation.nested import Nested


def _value_of(formula: str, values: Values) -> Any:
    """Work a formula out, keeping the labels of any sweep."""
    expression = parse(formula)
    if not any(isinstance(values[name], xr.DataArray) for name in expression.names):
        return expression(values)
    return xr.apply_ufunc(
        lambda *arrays: expression(dict(zip(expression.names, arrays, strict=True))),
        *(values[name] for name in expression.names),
    )


@attrs.frozen(eq=False)
class FormulaMoments(SpatialVariation):
    """Like ``Moments``, but any of the numbers may be a formula, as in ``{"N": "exp(b + s^2/2)"}``.

    A study takes the formulas' parameters from its ``parameters``, its ``draws`` or its fits, and
    carries their uncertainty into the intervals.

    Attributes:
        distribution: A kind such as ``Lognormal``, or one for each variable.
        components, acts_at: As for ``Nested``, in place of the variances and covariances.
    """

    means: Mapping[str, Any]
    variances: Mapping[str, Any]
    covariances: Mapping[Any, Any] = attrs.field(factory=dict)
    distribution: Family | Mapping[str, Family] | None = attrs.field(default=None, kw_only=True)
    components: Mapping[str, Mapping[Any, Any]] = attrs.field(factory=dict, kw_only=True)
    acts_at: str | Mapping[str, str] | None = attrs.field(default=None, kw_only=True)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.means)

    @property
    def parameters(self) -> tuple[str, ...]:
        tables = self.means, self.variances, self.covariances, *self.components.values()
        every = (number for table in tables for number in table.values())
        used = (name for one in every if isinstance(one, str) for name in parse(one).names)
        return tuple(dict.fromkeys(used))

    def with_parameters(self, values: Values) -> SpatialVariation:
        def worked_out(given: Mapping[Any, Any]) -> dict[Any, Any]:
            with np.errstate(all="ignore"):
                return {
                    k: _value_of(v, values) if isinstance(v, str) else v for k, v in given.items()
                }

        if self.components:
            levels = {level: worked_out(own) for level, own in self.components.items()}
            keys: dict[str, Any] = {"acts_at": self.acts_at, "distribution": self.distribution}
            return Nested(worked_out(self.means), levels, **keys)
        moments = Moments(*map(worked_out, (self.means, self.variances, self.covariances)))
        return with_distribution(moments, self.distribution)

    def _plain(self) -> SpatialVariation:
        if self.parameters:
            raise InputError(
                f"The variation of {self.names[0]} needs values for {', '.join(self.parameters)}. "
                "Use it in decompose or analyse, or give them to its with_parameters."
            )
        return self.with_parameters({})

    def mean_of(self, name: str) -> Array:
        return self._plain().mean_of(name)

    def covariance_of(self, first: str, second: str) -> Array:
        return self._plain().covariance_of(first, second)

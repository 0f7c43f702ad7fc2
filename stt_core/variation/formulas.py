"""Variation whose moments are formulas of parameters, such as those of another program's model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.models.parser import parse_formula
from stt_core.names import Setting
from stt_core.quantities import Array, Values, split_names
from stt_core.variation.families import Family, with_distribution
from stt_core.variation.moments import Moments, pair_key
from stt_core.variation.nested import Nested, component_label


def _value_of(formula: str, values: Values) -> Any:
    """Work a formula out, keeping the labels of any sweep."""
    expression = parse_formula(formula)
    if not any(isinstance(values[name], xr.DataArray) for name in expression.names):
        return expression(values)
    return xr.apply_ufunc(
        lambda *arrays: expression(dict(zip(expression.names, arrays, strict=True))),
        *(values[name] for name in expression.names),
    )


def _pair(key: Any) -> tuple[str, str]:
    """Read the key of a covariance, or that of a variance as one name twice."""
    names = split_names(key) if isinstance(key, str) else key
    return pair_key(names[0], names[-1])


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
        used = (name for one in every if isinstance(one, str) for name in parse_formula(one).names)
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

    def map_settings(self, change: Callable[[str, Any], Any]) -> FormulaMoments:
        def changed(label: Setting, value: Any) -> Any:
            if isinstance(value, str):
                return value
            return change(label, value)

        def by_name(kind: str, given: Mapping[str, Any]) -> dict[str, Any]:
            return {name: changed(Setting.of(kind, name), given[name]) for name in given}

        covariances = {
            key: changed(Setting.of("covariance", *_pair(key)), value)
            for key, value in self.covariances.items()
        }
        components = {
            level: {key: changed(component_label(level, _pair(key)), given[key]) for key in given}
            for level, given in self.components.items()
        }
        return attrs.evolve(
            self,
            means=by_name("mean", self.means),
            variances=by_name("variance", self.variances),
            covariances=covariances,
            components=components,
        )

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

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
from stt_core.quantities import Array, Values
from stt_core.variation.families import Family, with_distribution
from stt_core.variation.moments import Moments, map_named, names_in_key, pair_key
from stt_core.variation.nested import Nested, component_label


def _evaluate(formula: str, values: Values) -> Any:
    """Evaluate a formula, keeping the labels of any sweep."""
    expression = parse_formula(formula)
    arguments = [values[name] for name in expression.names]
    if not any(isinstance(argument, xr.DataArray) for argument in arguments):
        return expression(values)

    def on_plain_arrays(*arrays: Array) -> Array:
        return expression(dict(zip(expression.names, arrays, strict=True)))

    return xr.apply_ufunc(on_plain_arrays, *arguments)


def _evaluate_all(moments: Mapping[Any, Any], values: Values) -> dict[Any, Any]:
    """Return the moments with each formula replaced by its value."""
    numbers = {}
    for key, moment in moments.items():
        if isinstance(moment, str):
            with np.errstate(all="ignore"):
                numbers[key] = _evaluate(moment, values)
        else:
            numbers[key] = moment
    return numbers


def _key_as_pair(key: Any) -> tuple[str, str]:
    """Read the key of a covariance, or that of a variance as one name twice."""
    names = names_in_key(key)
    return pair_key(names[0], names[-1])


@attrs.frozen(eq=False)
class FormulaMoments(SpatialVariation):
    """Like ``Moments``, but any of the numbers may be a formula, as in ``{"N": "exp(b + s^2/2)"}``.

    A study takes the formulas' parameters from its ``parameters``, its ``draws`` or its fits, and
    carries their uncertainty into the intervals.

    Attributes:
        means: Each variable's mean, as a number or a formula.
        variances: Each variable's variance, likewise.
        covariances: Covariances by pair of names, as ``("R", "C")`` or ``"R,C"``.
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
        tables = [self.means, self.variances, self.covariances, *self.components.values()]
        names: list[str] = []
        for table in tables:
            for moment in table.values():
                if isinstance(moment, str):
                    names += parse_formula(moment).names
        return tuple(dict.fromkeys(names))

    def with_parameters(self, values: Values) -> SpatialVariation:
        if self.components:
            components = {
                level: _evaluate_all(moments, values) for level, moments in self.components.items()
            }
            means = _evaluate_all(self.means, values)
            return Nested(means, components, acts_at=self.acts_at, distribution=self.distribution)
        moments = Moments(
            _evaluate_all(self.means, values),
            _evaluate_all(self.variances, values),
            _evaluate_all(self.covariances, values),
        )
        return with_distribution(moments, self.distribution)

    def map_settings(self, change: Callable[[str, Any], Any]) -> FormulaMoments:
        def change_unless_formula(label: str, moment: Any) -> Any:
            if isinstance(moment, str):
                return moment
            return change(label, moment)

        covariances = {}
        for key, moment in self.covariances.items():
            label = Setting.of("covariance", *_key_as_pair(key))
            covariances[key] = change_unless_formula(label, moment)
        components: dict[str, dict[Any, Any]] = {}
        for level, moments in self.components.items():
            components[level] = {}
            for key, moment in moments.items():
                label = component_label(level, _key_as_pair(key))
                components[level][key] = change_unless_formula(label, moment)
        return attrs.evolve(
            self,
            means=map_named(self.means, change_unless_formula, "mean"),
            variances=map_named(self.variances, change_unless_formula, "variance"),
            covariances=covariances,
            components=components,
        )

    def _as_numbers(self) -> SpatialVariation:
        """Return the variation with its formulas evaluated. They must need no parameters."""
        if self.parameters:
            raise InputError(
                f"The variation of {self.names[0]} needs values for {', '.join(self.parameters)}. "
                "Use it in decompose or analyse, or give them to its with_parameters."
            )
        return self.with_parameters({})

    def mean_of(self, name: str) -> Array:
        return self._as_numbers().mean_of(name)

    def covariance_of(self, first: str, second: str) -> Array:
        return self._as_numbers().covariance_of(first, second)

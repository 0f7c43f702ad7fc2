"""A local model, its variation and a closure: together, a model of the regional means."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core.averaging.decomposition import pair_up
from stt_core.averaging.sweeps import Sweep
from stt_core.averaging.terms import list_terms
from stt_core.dynamics.closures import (
    AnyClosure,
    Closure,
    ConstantCV,
    NegativeBinomialVariance,
    ProportionalVariance,
    as_closure,
)
from stt_core.dynamics.function import RegionalFunction
from stt_core.errors import InputError, require_known, unknown_name
from stt_core.interfaces import LocalModel, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.variation.discrete import NegativeBinomial, Poisson, TwoPoint
from stt_core.variation.joint import split_up
from stt_core.variation.pointwise import moved
from stt_core.variation.sample import Sample

FURTHEST = 1e12
"""Equilibria are sought up to this multiple of the observed mean."""


@attrs.frozen
class RegionalModel:
    """The dynamics of the regional means.

    Attributes:
        variation: As observed. A state's variance then follows its mean, and correlations stay.
            Other varying inputs keep their distribution.
        closure: One for all states, or one by name: a ``Closure``, a function of the mean, or a
            formula in ``mean``. The default is constant CV, or a count distribution's own rule.
    """

    model: LocalModel
    variation: SpatialVariation
    closure: AnyClosure | Mapping[str, AnyClosure] | None = None

    def __attrs_post_init__(self) -> None:
        model, variation = pair_up(self.model, self.variation, None)
        object.__setattr__(self, "variation", variation)
        if not model.time:
            raise InputError(
                "Dynamics need a model with a state and a kind of time: --state N, and --time "
                "discrete or --time continuous."
            )
        model.require([*model.values, *model.states, *variation.names])
        if isinstance(self.closure, Mapping):
            require_known("state", self.closure, model.states)

    @cached_property
    def closures(self) -> dict[str, Closure]:
        """The closure of each state that varies."""
        natural = {Poisson: ProportionalVariance(), NegativeBinomial: NegativeBinomialVariance()}
        closures = {}
        for name in (state for state in self.model.states if state in self.variation.names):
            given = self.closure.get(name) if isinstance(self.closure, Mapping) else self.closure
            closures[name] = as_closure(
                given or natural.get(type(self._part_with(name)), ConstantCV())
            )
        return closures

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods that this variation allows."""
        return ("mean-field", "quadratic", "exact")[: 2 + self.variation.has_distribution]

    @cached_property
    def observed(self) -> Array:
        """Each state's observed mean; for one that does not vary, its value in the model, or 1."""
        if swept := Sweep.of(self.variation, self.model.values).dims:
            raise InputError(f"This needs one value of {swept[0]}. Only equilibria takes a sweep.")
        means = {**self.model.values, **{n: self.variation.mean_of(n) for n in self.closures}}
        return np.array([means.get(name, 1.0) for name in self.model.states], dtype=float)

    @cached_property
    def _anchors(self) -> dict[str, tuple[float, float]]:
        variation = self.variation
        return {
            name: (float(variation.mean_of(name)), float(variation.covariance_of(name, name)))
            for name in self.closures
        }

    @cached_property
    def reach(self) -> Array:
        """The highest mean of each state at which to look for equilibria by default."""
        reach = FURTHEST * np.where(self.observed == 0, 1.0, np.abs(self.observed))
        for at, name in enumerate(self.model.states):
            if name in self.closures and isinstance(
                self._part_with(name), Poisson | NegativeBinomial
            ):
                # Counts are added up one by one, so go only as far as that stays quick.
                means = abs(self.observed[at]) * 2.0 ** np.arange(1, 40)
                variances = self.closures[name].variance(means, *self._anchors[name])
                spans = np.sqrt(variances) + 4 * variances / means
                reach[at] = np.max(means[spans < 1500], initial=means[0])
        return reach

    def variances(self, means: Values) -> dict[str, Array]:
        """The varying states' variances at these means."""
        return {
            name: closure.variance(np.asarray(means[name], dtype=float), *self._anchors[name])
            * (means[name] != 0)
            for name, closure in self.closures.items()
        }

    def variation_at(self, means: Values) -> SpatialVariation:
        """The variation once the states have moved to these means."""
        if not self.closures:
            return self.variation
        return moved(self.variation, {n: means[n] for n in self.closures}, self.variances(means))

    def function(
        self, method: str | None = None, *, terms: Collection[str] | None = None
    ) -> RegionalFunction:
        """A plain ``f(t, y)``, for ``solve_ivp`` or a stepping loop. By default the best method.

        It gives the means' rates of change, or their next values. ``terms`` keeps only those.
        """
        method = method or self.methods[-1]
        if method not in self.methods:
            raise unknown_name("method for this variation", method, self.methods)
        known = {term.name: term for term in list_terms(self.model, self.variation.names)}
        require_known("term", terms or (), known)
        kept = [term for name, term in known.items() if terms is None or name in terms]
        return RegionalFunction(self, method, frozenset(() if method == "mean-field" else kept))

    def with_setting(self, name: str, value: Any) -> RegionalModel:
        """Change a parameter, or one of the variation's numbers, such as ``P_cv``."""
        labels = []

        def change(label: str, old: Any) -> Any:
            labels.append(label)
            return value if label == name else old

        variation = self.variation.map_settings(change)
        if name in labels:
            return attrs.evolve(self, variation=variation)
        if name not in self.model.inputs or name in (*self.model.states, *variation.names):
            raise unknown_name("setting", name, [*self.model.values, *labels])
        return attrs.evolve(self, model=self.model.with_parameters({name: value}))

    def describe(self) -> dict[str, Any]:
        """What a result records."""
        closures = {name: repr(closure) for name, closure in self.closures.items()}
        return {"variation": self.variation.describe(), "closures": closures}

    @property
    def notes(self) -> tuple[str, ...]:
        """Warnings for any result about these dynamics."""
        held = (
            f"The measured Cov({one.function}, {one.partner}) is held fixed, which is only sound "
            "near the observed means."
            for one in self.variation.measured
        )
        shifted = (
            f"This closure shifts and stretches the values of {name}, which can take some patches "
            "below 0. A gamma or lognormal distribution cannot."
            for name, closure in self.closures.items()
            if closure != ConstantCV() and isinstance(self._part_with(name), Sample | TwoPoint)
        )
        return (*self.variation.notes, *held, *shifted)

    def _part_with(self, name: str) -> SpatialVariation:
        return next(part for part in split_up(self.variation) if name in part.names)

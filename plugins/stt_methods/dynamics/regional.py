"""A local model, its variation and a closure: together, a model of the regional means."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import attrs
import numpy as np

from stt_core import InputError, LocalModel, SpatialVariation
from stt_core.toolkit.distributions import Array, marginal
from stt_core.toolkit.formatting import format_setting, require_known, unknown_name
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import as_texts, swept_quantities, with_settings
from stt_core.toolkit.results import Sweep, list_terms, match_model_to_variation
from stt_methods.dynamics.closed_model import ClosedModel, environments
from stt_methods.dynamics.closures import AnyClosure, Closure, ConstantCV, ProportionCV, as_closure
from stt_methods.dynamics.function import FINE, Choice, RegionalFunction
from stt_methods.dynamics.moments import MomentEquations, MomentFunction
from stt_methods.dynamics.rules import Average

Function: TypeAlias = RegionalFunction | MomentFunction

FURTHEST = 1e12
"""Equilibria are sought up to this multiple of the observed mean."""


@attrs.frozen
class RegionalModel:
    """The dynamics of the regional means.

    Attributes:
        model: The dynamics within one patch. It must have states and a kind of time.
        variation: As observed. A state's variance then follows its mean, and correlations stay.
            Other varying inputs keep their distribution.
        closure: One for all states, or one by name: a ``Closure``, a function of the mean, or a
            formula in ``mean``. The default is constant CV, or the rule of a count or a proportion.
            With ``MomentEquations``, or ``"moments"``, the variances follow equations of their own.

    Examples:
        >>> import stt_core as stt
        >>> logistic = stt.FormulaModel(
        ...     {"growth": "r*N*(1 - N/K)"},
        ...     parameters={"r": 0.5, "K": 100},
        ...     time="continuous",
        ...     states="N",
        ... )
        >>> regional = stt.RegionalModel(logistic, stt.Gamma("N", mean=60, cv=0.5))
        >>> regional.function("mean-field")(0, [60]).round(2).tolist()
        [12.0]
        >>> regional.function("exact")(0, [60]).round(2).tolist()
        [7.5]
    """

    model: LocalModel
    variation: SpatialVariation
    closure: AnyClosure | Mapping[str, AnyClosure] | MomentEquations | None = None

    def __attrs_post_init__(self) -> None:
        model, variation = match_model_to_variation(self.model, self.variation, None)
        object.__setattr__(self, "variation", variation)
        if not model.time:
            raise InputError(
                "Dynamics need a model with a state and a kind of time: "
                f"{format_setting('state', 'N')}, and {format_setting('time', 'discrete')} or "
                f"{format_setting('time', 'continuous')}."
            )
        model.require([*model.values, *model.states, *variation.names])
        if isinstance(self.closure, Mapping):
            require_known("state", self.closure, model.states)
        if isinstance(self.closure, str) and self.closure == "moments":
            object.__setattr__(self, "closure", MomentEquations())

    @property
    def moments(self) -> MomentEquations | None:
        """The moment equations' settings, if those are the closure."""
        if isinstance(self.closure, MomentEquations):
            return self.closure
        return None

    def require_simple_closure(self, what: str) -> None:
        """Refuse work that needs the variance to be a function of the mean."""
        if self.moments:
            raise InputError(
                f"{what} needs a closure that ties the variance to the mean, not moments."
            )

    @cached_property
    def closures(self) -> dict[str, Closure]:
        """The closure of each state that varies."""
        closures = {}
        for name in self.model.states:
            if name in self.variation.names:
                given: Any = self.closure
                if isinstance(given, Mapping):
                    given = given.get(name)
                if isinstance(given, MomentEquations):
                    given = None
                closures[name] = as_closure(given or self._usual_closure(name))
        return closures

    def _shape_of(self, name: str) -> SpatialVariation:
        """Give an input's distribution over all levels, or else the part that describes it."""
        return marginal(self.variation, name) or self.variation.part_with(name)

    def _usual_closure(self, name: str) -> str:
        if self.variation.is_proportion(name):
            return "proportion"
        if np.any(self.variation.mean_of(name) <= 0):
            means = {one: self.variation.mean_of(one) for one in self.variation.names}
            if name in environments(self.model, {**self.model.values, **means}):
                return "fixed"
        return self._shape_of(name).usual_closure

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods that this variation allows."""
        is_exact = self.variation.has_distribution
        if self.moments:
            is_exact = self.moments.can_be_exact(self.variation, self.model.states)
        if is_exact:
            return ("mean-field", "quadratic", "exact")
        return ("mean-field", "quadratic")

    @cached_property
    def closed(self) -> ClosedModel:
        """This model, in the form that the numerics take."""
        model = self.model
        swept = Sweep.of(self.variation, model.values).dims
        if swept:
            raise InputError(
                f"This needs one value of {swept[0]}. For a sweep, use equilibria or analyse."
            )
        return ClosedModel(model, self.variation, model.values, model.states, self.closures)

    @property
    def observed(self) -> Array:
        """Each state's observed mean; for one that does not vary, its value in the model, or 1."""
        return self.closed.observed

    @cached_property
    def reach(self) -> Array:
        """The highest mean of each state at which to look for equilibria by default."""
        highest = FURTHEST * np.where(self.observed == 0, 1.0, np.abs(self.observed))
        for at, name in enumerate(self.model.states):
            if name in self.closures and self._shape_of(name).is_count:
                # Counts are added up one by one, so go only as far as that stays quick.
                means = abs(self.observed[at]) * 2.0 ** np.arange(1, 40)
                variances = self.closures[name].variance(means, *self.closed.anchors[name])
                spans = np.sqrt(variances) + 4 * variances / means
                highest[at] = np.max(means[spans < 1500], initial=means[0])
        return highest

    def variances(self, means: Values) -> dict[str, Array]:
        """Apply each state's closure at these means.

        Args:
            means: Each state's regional mean, by name, as a number or an array.

        Returns:
            The spatial variance of each state that varies, by name.
        """
        return self.closed.variances(means)

    def variation_at(self, means: Values) -> SpatialVariation:
        """Move the variation to other means of the states.

        Args:
            means: Each state's regional mean, by name, as a number or an array.

        Returns:
            The variation with those means, and with the variances that the closures give there.
        """
        return self.closed.variation_at(means)

    def function(
        self, method: str | None = None, *, terms: Collection[str] | None = None
    ) -> Function:
        """Make a plain ``f(t, y)``, for ``solve_ivp`` or a loop.

        Args:
            method: ``mean-field``, ``quadratic`` or ``exact``. By default, the best that the
                variation allows.
            terms: The names of the only terms to keep, such as ``growth:Var(N)``. By default, all.

        Returns:
            A function of the time and the states' means, which gives their rates of change, or in
            discrete time their next values. With moment equations ``y`` goes on with covariances:
            see the function's ``names`` and ``state_at``.
        """
        method = method or self.methods[-1]
        if method not in self.methods:
            raise unknown_name("method for this variation", method, self.methods)
        if terms is not None:
            terms = as_texts(terms)
            self.require_simple_closure("Taking the terms one by one")
            known = [term.name for term in list_terms(self.model, self.variation.names)]
            require_known("term", terms, known)
        return function_of(self.closed, method, self.moments, terms, Average.fewest)

    def with_setting(self, name: str, value: Any) -> RegionalModel:
        """Change a parameter, or one of the variation's numbers.

        Args:
            name: A parameter's name, or that of a number of the variation, such as ``P_cv``.
            value: Its new value.

        Returns:
            A new regional model. This one is left as it was.
        """
        model = self.model
        (quantities,) = swept_quantities([name], model, self.variation).values()
        if quantities[0].kind != "parameter":
            variation = with_settings(self.variation, dict.fromkeys(quantities, value))
            return attrs.evolve(self, variation=variation)
        names = [quantity.inputs[0] for quantity in quantities]
        if names[0] in (*model.states, *self.variation.names):
            raise unknown_name("setting", name, model.values)
        return attrs.evolve(self, model=model.with_parameters(dict.fromkeys(names, value)))

    def describe(self) -> dict[str, Any]:
        """Describe the variation and closures, for the record that a result keeps of its inputs.

        Returns:
            The description of the ``variation``, and that of the ``closures``.
        """
        closures = {name: repr(closure) for name, closure in self.closures.items()}
        if self.moments:
            closures = self.moments.describe(self.model)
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
            if closure not in (ConstantCV(), ProportionCV())
            and self._shape_of(name).is_shifted_by_closures
        )
        if self.moments:
            return (*self.variation.notes, *self.moments.notes(self.model, self.variation))
        return (*self.variation.notes, *held, *shifted)


def with_choice(function: Function, choose: Choice) -> Function:
    """Give the same function, with another choice of points where it has one."""
    if isinstance(function, RegionalFunction):
        return attrs.evolve(function, choose=choose)
    return function


def function_of(
    closed: ClosedModel,
    method: str,
    moments: MomentEquations | None = None,
    terms: Collection[str] | None = None,
    choose: Choice = FINE,
) -> Function:
    """Return the regional model by one method, with all its terms or with some."""
    if moments and method != "mean-field" and not moments.mixes_at_once(closed.model):
        return MomentFunction(closed, method, moments)
    if method == "mean-field":
        return RegionalFunction(closed, method, frozenset(), choose)
    every = list_terms(closed.model, closed.variation.names)
    kept = frozenset(term for term in every if terms is None or term.name in terms)
    return RegionalFunction(closed, method, kept, choose)

"""``SpatialVariation``: how a model's inputs vary among patches."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import numpy as np

from stt_core.errors import InputError, unknown_name
from stt_core.interfaces.local_model import LocalModel, Process
from stt_core.interfaces.vectorised import MaybeVectorised
from stt_core.names import Setting
from stt_core.quantities import (
    Array,
    Values,
)
from stt_core.routes import format_setting

if TYPE_CHECKING:
    import pandas as pd


class SpatialVariation(MaybeVectorised, ABC):
    """How a model's inputs vary among patches.

    Names, means and covariances are enough for the quadratic approximation. A subclass that
    knows the whole distribution also sets ``has_distribution`` and writes ``rule`` and ``draw``.
    For one variable, it is shorter to subclass ``Distribution``.

    Attributes:
        usual_closure: The closure of a state with this variation, if the user names none.
        is_count: Whether averages add up whole numbers, and so get slower as the mean grows.
        is_shifted_by_closures: Whether ``rescaled`` shifts the values, perhaps to below 0.
        has_quick_rules: Whether ``rule`` is so cheap that a sweep may go in very large pieces.
    """

    __slots__ = ()

    vectorised_methods: ClassVar[tuple[str, ...]] = ("mean_of", "covariance_of", "rule", "draw")

    usual_closure: ClassVar[str] = "cv"
    is_count: ClassVar[bool] = False
    is_shifted_by_closures: ClassVar[bool] = False
    has_quick_rules: ClassVar[bool] = False

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The inputs that vary."""

    @abstractmethod
    def mean_of(self, name: str) -> Array:
        """Return the spatial mean."""

    @abstractmethod
    def covariance_of(self, first: str, second: str) -> Array:
        """Return the spatial covariance, which is the variance when both names are the same."""

    # All that follows is optional. The next three give the whole distribution.

    @property
    def has_distribution(self) -> bool:
        """Whether expectations of any function can be taken."""
        return False

    def rule(self, names: Sequence[str], size: int) -> Rule:
        """Give points for the joint distribution of ``names``: about ``size`` along each."""
        raise _moments_only(names)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        """Turn independent uniforms, of shape (patches, len(names)), into patches' values."""
        raise _moments_only(names)

    def rescaled(self, means: Values, variances: Values) -> SpatialVariation:
        """Follow the mean: the same kind of variation and correlations, with new moments.

        Both mappings have the same names. The variables that they leave out stay as they are.
        Where a subclass does not write this, dynamics shift and stretch its values.
        """
        raise InputError(f"{type(self).__name__} does not say how it follows the mean.")

    def is_proportion(self, name: str) -> bool:
        """Say whether an input lies between 0 and 1, so that by default it stays there."""
        return False

    @property
    def levels(self) -> tuple[str, ...]:
        """The spatial levels that covariances split into, outermost first, if any."""
        return ()

    @property
    def all_levels(self) -> tuple[str, ...]:
        """The spatial levels, and then any below them that are only sampling error."""
        return self.levels

    def level_covariance(self, level: str, first: str, second: str) -> Array:
        """Return one level's part of ``covariance_of``."""
        raise unknown_name("level", level, self.levels)

    def seen_by(self, process: str) -> SpatialVariation:
        """Give what one process meets. One that acts at an outer level meets that level's means."""
        return self

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters that a study must give to ``with_parameters`` before this can be used."""
        return ()

    def with_parameters(self, values: Values) -> SpatialVariation:
        """Give the variation at these values, which may be arrays of draws."""
        return self

    def over_occasions(self) -> SpatialVariation:
        """Give the variation over patches and occasions together, if occasions also differ."""
        return self

    def occasions(self) -> Sequence[Occasions]:
        """Say how to simulate the inputs that ``over_occasions`` widens."""
        return ()

    @property
    def measured(self) -> tuple[Measurement, ...]:
        """Measured values of Cov(f(x), y), which replace those the distribution implies."""
        return ()

    @property
    def notes(self) -> tuple[str, ...]:
        """Warnings for any result that uses this variation, such as rows left out."""
        return ()

    def patch_table(self) -> PatchTable | None:
        """Give the table, if this variation is just its rows.

        A study then resamples the rows and splits them by group, and a simulation can take them
        as its patches or its years.
        """
        return None

    def independent_parts(self) -> Sequence[SpatialVariation]:
        """Split this into the parts that vary independently of each other."""
        return [self]

    def part_with(self, name: str) -> SpatialVariation:
        """Give the smallest part that describes one input."""
        return self

    def bind(self, model: LocalModel) -> SpatialVariation:
        """Narrow to what ``model`` uses. A table picks its columns here."""
        return self

    def map_settings(self, change: Callable[[str, Any], Any]) -> SpatialVariation:
        """Pass each number that could be swept through ``change(label, value)``.

        By default those are the constructor's arguments that are kept under their own names.
        """
        arguments = _constructor_arguments(self)
        inputs = self.names if len(self.names) == 1 else ()
        changed = {}
        for key, value in arguments.items():
            # An array is a sweep only if it makes the moments arrays too. Otherwise it is data.
            is_sweep = hasattr(value, "dtype") and np.ndim(value) and _has_array_moments(self)
            if isinstance(value, float) or is_sweep:
                label = Setting.of(key, *inputs) if inputs else key
                new = change(label, value)
                if new is not value:
                    changed[key] = new
        if changed:
            return type(self)(**{**arguments, **changed})
        return self

    def describe(self) -> dict[str, Any]:
        """Give what a result records about this variation, as JSON-ready data."""
        return {"kind": type(self).__name__}

    def sample(self, patches: int, generator: np.random.Generator) -> dict[str, Array]:
        """Draw every variable for independent random patches."""
        tiny = 2.0**-53
        uniforms = generator.uniform(tiny, 1 - tiny, (patches, len(self.names)))
        return self.draw(self.names, uniforms)


@attrs.frozen(eq=False)
class Rule:
    """Weighted points that stand for a distribution. The last axis runs over the points.

    ``exact`` says that the points are the whole distribution, so that a sum has no error.
    ``rows`` are the points' rows in a table, for messages.
    """

    points: Mapping[str, Array]
    weights: Array
    exact: bool = False
    rows: Any = None


@attrs.frozen
class Measurement(ABC):
    """A measured Cov(``function``, ``partner``). ``MeasuredCovariance`` is the one to use."""

    function: str
    partner: str

    @abstractmethod
    def pair(self, names: Sequence[str]) -> tuple[str, str] | None:
        """Return the covariance term that this measures, if there is one among ``names``."""

    @abstractmethod
    def term(
        self, process: Process, variation: SpatialVariation, pair: tuple[str, str], means: Values
    ) -> Array | None:
        """Return the process's exact covariance term, or ``None`` if this does not measure it."""


@attrs.frozen(eq=False)
class PatchTable:
    """The table behind a variation that has one row for each patch. ``Sample`` has the details."""

    table: pd.DataFrame
    columns: Mapping[str, str]
    weight: str | None = None
    units: str | None = None
    position: tuple[str, ...] = ()
    known: bool = False


class Occasions(ABC):
    """How some inputs change from one occasion to the next, which a simulation plays out."""

    __slots__ = ()

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The inputs."""

    @abstractmethod
    def values(self, lasting: Array, shared: Array, passing: Array) -> dict[str, Array]:
        """Turn uniforms (patch, name) into the patches' values on one occasion.

        The first are kept by each patch, the second are the same for all patches, and the third
        are new in each patch on each occasion.
        """


def _constructor_arguments(thing: object) -> dict[str, Any]:
    """Give the arguments that would make ``thing`` again; none, unless it keeps all by name."""
    names = inspect.signature(type(thing)).parameters
    if not all(hasattr(thing, name) for name in names):
        return {}
    return {name: getattr(thing, name) for name in names}


def _has_array_moments(variation: SpatialVariation) -> bool:
    try:
        return any(
            np.ndim(variation.mean_of(name)) or np.ndim(variation.covariance_of(name, name))
            for name in variation.names
        )
    except (TypeError, ValueError):  # Code for single numbers has met an array.
        return True


def _moments_only(names: Sequence[str]) -> InputError:
    return InputError(
        f"Only the moments of {', '.join(names)} are known, which is enough for the quadratic "
        "method alone. Give a table or a distribution, as in "
        f"{format_setting('distribution', 'lognormal')}."
    )

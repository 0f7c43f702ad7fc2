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
from stt_core.quantities import Array, Values
from stt_core.routes import format_setting

if TYPE_CHECKING:
    import pandas as pd

# Uniform numbers stay this far from 0 and 1, where a quantile may be infinite.
_UNIFORM_MARGIN = 2.0**-53


class SpatialVariation(MaybeVectorised, ABC):
    """How a model's inputs vary among patches.

    A subclass writes ``names``, ``mean_of`` and ``covariance_of``, which are enough for the
    quadratic approximation. If it knows the whole distribution, it also sets ``has_distribution``
    and writes ``rule`` and ``draw``. For one variable, it is shorter to subclass ``Distribution``.

    Attributes:
        usual_closure: How the variance follows the mean in dynamics, if this variation describes a
            state and the user names no closure. The default, ``"cv"``, keeps the CV constant.
        is_count: Whether an average is a sum over whole numbers, which gets slower as the mean
            grows.
        is_shifted_by_closures: Whether ``rescaled`` shifts the values, perhaps to below 0.
        has_quick_rules: Whether ``rule`` is so cheap that very many values of a sweep can be
            averaged at once.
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
        """The names of the inputs that vary."""

    @abstractmethod
    def mean_of(self, name: str) -> Array:
        """Find an input's mean over patches.

        Args:
            name: One of ``names``.

        Returns:
            The spatial mean, in the input's own units.
        """

    @abstractmethod
    def covariance_of(self, first: str, second: str) -> Array:
        """Find the covariance of two inputs over patches.

        Args:
            first: One of ``names``.
            second: Another, or the same one.

        Returns:
            The spatial covariance, which is the variance when the two names are the same.
        """

    # All that follows is optional. The next three members give the whole distribution.

    @property
    def has_distribution(self) -> bool:
        """Whether the whole distribution is known, so that any function can be averaged."""
        return False

    def rule(self, names: Sequence[str], size: int) -> Rule:
        """Make a quadrature rule: weighted points that stand for the inputs' joint distribution.

        Args:
            names: The inputs that the points must cover.
            size: About how many points to use along each input.

        Returns:
            The points and their weights. The weighted sum of a function over them approximates its
            mean over patches.
        """
        raise _only_moments_error(names)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        """Turn uniform random numbers into the values of random patches.

        Args:
            names: The inputs to draw.
            uniforms: Independent numbers between 0 and 1, with shape (patches, len(names)).

        Returns:
            The value in each patch, by input name.
        """
        raise _only_moments_error(names)

    def rescaled(self, means: Values, variances: Values) -> SpatialVariation:
        """Move the variation to new means and variances, as dynamics do when a state changes.

        If a subclass does not write this, dynamics shift and stretch its values.

        Args:
            means: The new means, by name. An input that is left out stays as it is.
            variances: The new variances of those same inputs.

        Returns:
            The same kind of variation, with the same correlations and the new moments.
        """
        raise InputError(f"{type(self).__name__} does not say how it follows the mean.")

    def is_proportion(self, name: str) -> bool:
        """Say whether an input is a proportion, which dynamics by default keep between 0 and 1.

        Args:
            name: One of ``names``.

        Returns:
            True if its values must lie between 0 and 1. By default, false.
        """
        return False

    @property
    def levels(self) -> tuple[str, ...]:
        """The spatial levels that the covariances split into, outermost first. By default, none."""
        return ()

    @property
    def all_levels(self) -> tuple[str, ...]:
        """The spatial levels, followed by any lower levels that are only sampling error."""
        return self.levels

    def level_covariance(self, level: str, first: str, second: str) -> Array:
        """Find the part of a covariance that arises at one spatial level.

        Args:
            level: One of ``levels``.
            first: One of ``names``.
            second: Another, or the same one for a variance component.

        Returns:
            That level's part. The parts of all the ``levels`` add up to ``covariance_of``.
        """
        raise unknown_name("level", level, self.levels)

    def seen_by(self, process: str) -> SpatialVariation:
        """Find the variation that one process responds to.

        Args:
            process: The name of the process.

        Returns:
            For a process that acts at an outer level, the variation among the means of that level's
            units. By default, this variation.
        """
        return self

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters that a study must pass to ``with_parameters`` before this can be used."""
        return ()

    def with_parameters(self, values: Values) -> SpatialVariation:
        """Set the parameters that this variation depends on.

        Args:
            values: The value of each of ``parameters``, by name. They may be arrays of draws.

        Returns:
            The variation at those values. By default, this one.
        """
        return self

    def over_occasions(self) -> SpatialVariation:
        """Add any variation among occasions, such as years, to the variation among patches.

        Returns:
            The variation over patches and occasions together. If occasions do not differ, which is
            the default, it is this same object.
        """
        return self

    def occasions(self) -> Sequence[Occasions]:
        """Say how to simulate the inputs that differ among occasions.

        Returns:
            An ``Occasions`` for each set of inputs that ``over_occasions`` adds variation to. By
            default, none.
        """
        return ()

    @property
    def measured(self) -> tuple[Measurement, ...]:
        """Measured values of Cov(f(x), y), which replace those that the distribution implies."""
        return ()

    @property
    def notes(self) -> tuple[str, ...]:
        """Warnings for any result that uses this variation, such as that rows were left out."""
        return ()

    def patch_table(self) -> PatchTable | None:
        """Expose the table behind this variation, if its patches are just the table's rows.

        A study can then resample the rows and split them into groups, and a simulation can take
        them as its patches or its years.

        Returns:
            The table and how to read it. By default, ``None``.
        """
        return None

    def independent_parts(self) -> Sequence[SpatialVariation]:
        """Split this variation into parts that vary independently of each other.

        Returns:
            Parts that together cover all of ``names``. By default, this variation is the only part.
        """
        return [self]

    def part_with(self, name: str) -> SpatialVariation:
        """Find the smallest part of this variation that describes one input.

        Args:
            name: One of ``names``.

        Returns:
            That part, which may describe other inputs too. By default, the whole variation.
        """
        return self

    def bind(self, model: LocalModel) -> SpatialVariation:
        """Narrow this variation to the inputs that a model uses. A table picks its columns here.

        Args:
            model: The model that is about to be averaged.

        Returns:
            The variation to use with that model. By default, this one.
        """
        return self

    def map_settings(self, change: Callable[[str, Any], Any]) -> SpatialVariation:
        """Apply a function to each number that could be swept, such as a mean or a variance.

        By default those numbers are found among the constructor's arguments, provided that every
        argument is kept as an attribute of the same name.

        Args:
            change: Called as ``change(label, value)``, with a label such as ``N_variance``. It
                returns the new value, or ``value`` itself to leave it alone.

        Returns:
            The variation with the new values.
        """
        arguments = _constructor_arguments(self)
        has_one_input = len(self.names) == 1
        changed_arguments = {}
        for argument, value in arguments.items():
            if not _can_be_swept(self, value):
                continue
            label = Setting.of(argument, *self.names) if has_one_input else argument
            new_value = change(label, value)
            if new_value is not value:
                changed_arguments[argument] = new_value
        if not changed_arguments:
            return self
        return type(self)(**{**arguments, **changed_arguments})

    def describe(self) -> dict[str, Any]:
        """Describe this variation, for the record that a result carries.

        Returns:
            Data that can be written as JSON. By default, the name of the class under ``"kind"``.
        """
        return {"kind": type(self).__name__}

    def sample(self, patches: int, generator: np.random.Generator) -> dict[str, Array]:
        """Draw every input for independent random patches, by calling ``draw``.

        Args:
            patches: How many patches to draw.
            generator: The source of the random numbers.

        Returns:
            The value in each patch, by input name.
        """
        shape = (patches, len(self.names))
        uniforms = generator.uniform(_UNIFORM_MARGIN, 1 - _UNIFORM_MARGIN, shape)
        return self.draw(self.names, uniforms)


@attrs.frozen(eq=False)
class Rule:
    """A quadrature rule: weighted points that stand for a distribution.

    Attributes:
        points: Each input's value at the points, by name. The last axis runs over the points.
        weights: The weight of each point. They add up to 1 along the last axis.
        exact: Whether the points are the whole distribution, so that a sum over them has no error.
        rows: The row of each point, if they come from a table. Messages quote these.
    """

    points: Mapping[str, Array]
    weights: Array
    exact: bool = False
    rows: Any = None


@attrs.frozen
class Measurement(ABC):
    """A measured value of Cov(f(x), y). To supply one, use the subclass ``MeasuredCovariance``.

    Attributes:
        function: The formula of f(x), such as a functional response.
        partner: The name of the input y, such as consumer density.
    """

    function: str
    partner: str

    @abstractmethod
    def pair(self, names: Sequence[str]) -> tuple[str, str] | None:
        """Find which covariance term this measures.

        Args:
            names: The inputs of a process that vary.

        Returns:
            The names of x and y, in the order of ``names``; or ``None`` unless both are there.
        """

    @abstractmethod
    def term(
        self, process: Process, variation: SpatialVariation, pair: tuple[str, str], means: Values
    ) -> Array | None:
        """Work out a process's exact covariance term from the measurement.

        Args:
            process: The process that is being averaged.
            variation: How its inputs vary among patches.
            pair: The two inputs, as the method ``pair`` gives them.
            means: The spatial mean or the fixed value of every input, by name.

        Returns:
            The term, or ``None`` if the measurement does not apply to this process.
        """


@attrs.frozen(eq=False)
class PatchTable:
    """The table behind a variation that has one row for each patch, as a ``Sample`` does.

    Attributes:
        table: The rows.
        columns: The column, or formula of columns, for each input.
        weight: A column of areas or other weights. By default the rows count equally.
        units: The column or columns (``"site/pulse"``) that intervals resample. By default, rows.
        position: The columns that say where or when each row is.
        known: Whether the rows are the whole population or a designed profile. They then add no
            uncertainty to intervals.
    """

    table: pd.DataFrame
    columns: Mapping[str, str]
    weight: str | None = None
    units: str | None = None
    position: tuple[str, ...] = ()
    known: bool = False


class Occasions(ABC):
    """How some inputs change from one occasion to the next, for a simulation to play out."""

    __slots__ = ()

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The names of the inputs that change."""

    @abstractmethod
    def values(self, lasting: Array, shared: Array, passing: Array) -> dict[str, Array]:
        """Turn uniform random numbers into the patches' values on one occasion.

        Each argument has an axis for the patches and then an axis for ``names``.

        Args:
            lasting: Numbers that each patch keeps from one occasion to the next.
            shared: Numbers that are new on each occasion, and the same for all patches.
            passing: Numbers that are new in each patch on each occasion.

        Returns:
            The value in each patch, by input name.
        """


def _constructor_arguments(instance: object) -> dict[str, Any]:
    """Return the arguments that would rebuild an instance, or none unless all are attributes."""
    names = inspect.signature(type(instance)).parameters
    if not all(hasattr(instance, name) for name in names):
        return {}
    return {name: getattr(instance, name) for name in names}


def _can_be_swept(variation: SpatialVariation, value: Any) -> bool:
    """Say whether a constructor's argument is a single number, or a sweep of such numbers."""
    if isinstance(value, float):
        return True
    is_array = hasattr(value, "dtype") and np.ndim(value) > 0
    # An array is a sweep only if it makes the moments arrays too. Otherwise it is data.
    return is_array and _has_array_moments(variation)


def _has_array_moments(variation: SpatialVariation) -> bool:
    try:
        for name in variation.names:
            if np.ndim(variation.mean_of(name)) > 0:
                return True
            if np.ndim(variation.covariance_of(name, name)) > 0:
                return True
    except (TypeError, ValueError):  # Code written for single numbers has been given an array.
        return True
    return False


def _only_moments_error(names: Sequence[str]) -> InputError:
    example = format_setting("distribution", "lognormal")
    return InputError(
        f"Only the moments of {', '.join(names)} are known, which is enough for the quadratic "
        f"method alone. Give a table or a distribution, as in {example}."
    )

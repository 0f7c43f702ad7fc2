"""The four interfaces. Everything else in the package builds on these.

``LocalModel``        what happens in one patch
``SpatialVariation``  how the model's inputs vary among patches
``Estimator``         what data say about either, as a ``Finding``
``Averager``          the regional value, term by term

An implementation is any class that pickles and does not change once it is made. A ``Process``
works on arrays, element by element. The others are asked about one set of numbers at a time, and
the framework loops over sweeps and draws for them. One that can work on whole arrays, whose leading
axes are the sweep or the draws, says so with ``vectorised = True``, and is much faster.

The framework never tests for a bundled class. Whatever it needs to know, it asks through the
attributes and methods here, which any plugin may set.
"""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import attrs
import numpy as np

from stt_core.errors import InputError, unknown_name
from stt_core.numerics.differences import numerical_derivative
from stt_core.quantities import (
    Array,
    Parameter,
    Role,
    Standing,
    Time,
    Values,
    Variable,
    as_setting,
    named,
    one_of,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@attrs.frozen
class Process(ABC):
    """One additive part of one of a model's outputs, such as grazing in dR/dt."""

    name: str
    output: str
    inputs: tuple[str, ...]

    @abstractmethod
    def __call__(self, values: Values) -> Array:
        """Evaluate element by element. Where the process is undefined, give NaN or infinity."""

    def derivative(self, values: Values, *names: str) -> Array:
        """Differentiate with respect to one or two inputs, numerically unless overridden."""
        return numerical_derivative(self, {name: values[name] for name in self.inputs}, names)

    @property
    def text(self) -> str | None:
        """The process as a formula, if it has one."""
        return None

    @property
    def kinked(self) -> frozenset[str] | None:
        """The inputs that pass through a kink or step; ``None`` if that is not known."""
        return None


def as_parameters(given: Mapping[str, Any]) -> dict[str, Parameter]:
    """Check parameters, in any of the forms that a model takes."""
    return {name: _as_parameter(name, value) for name, value in named(given).items()}


def _as_parameter(name: str, given: Any) -> Parameter:
    if isinstance(given, Parameter):
        return given
    if not isinstance(given, Mapping):
        return Parameter(as_setting(given, f"Parameter {name}"))
    if set(given) - {"se"} != {"value"}:
        raise InputError(f"Give parameter {name} a value and its se, as {{ value = 2, se = 0.1 }}.")
    return Parameter(as_setting(given["value"], f"Parameter {name}"), se=given.get("se"))


def _as_variables(given: Mapping[str, Any]) -> dict[str, Variable]:
    return {
        name: value if isinstance(value, Variable) else Variable(role=value)
        for name, value in given.items()
    }


def _as_texts(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


@attrs.frozen(kw_only=True)
class LocalModel(ABC):
    """What happens in one patch: outputs that are sums of named processes.

    A subclass supplies ``processes``. Any input may vary in space, a parameter included.

    Attributes:
        parameters: By name: numbers, ``{"value": 2, "se": 0.1}``, or ``Parameter`` objects.
        variables: ``Variable`` objects, or just roles, by name.
        time: With ``"discrete"`` an output is its state's next value, and with ``"continuous"``
            its rate of change.
        states: The input that each output advances, in the order of the outputs. It defaults to
            the outputs' own names.
        standing: That of the equations. If ``"illustrative"``, every result says so.
        units: The units of the output.
        labels: A paper's letter for a term, as in ``{"growth:Var(R)": "a"}``.
    """

    parameters: dict[str, Parameter] = attrs.field(factory=dict, converter=as_parameters)
    variables: dict[str, Variable] = attrs.field(factory=dict, converter=_as_variables)
    time: Time | None = attrs.field(default=None, validator=one_of("kind of time", Time))
    states: tuple[str, ...] = attrs.field(default=(), converter=_as_texts)
    standing: Standing | None = attrs.field(default=None, validator=one_of("standing", Standing))
    name: str = ""
    units: str = ""
    labels: Mapping[str, str] = attrs.field(factory=dict)
    citations: tuple[str, ...] = attrs.field(default=(), converter=_as_texts)

    allows_negative_output: ClassVar[bool] = False
    """Whether a simulated patch's output may be negative, so long as dispersal makes up for it."""

    @property
    @abstractmethod
    def processes(self) -> tuple[Process, ...]:
        """Every process of every output."""

    @property
    def stages(self) -> tuple[tuple[Process, ...], tuple[Process, ...]]:
        """Any derived quantities in order, and the processes written in terms of those."""
        return (), self.processes

    @property
    def indexing(self) -> Any:
        """How it was written with indices, if it was. ``FormulaModel`` has one to pass on."""
        return None

    def __attrs_post_init__(self) -> None:
        if not self.processes:
            raise InputError("A model needs at least one process.")
        if self.time and not self.states:
            if self.outputs == ("value",):
                raise InputError(f"A {self.time}-time model must name its state, as states='N'.")
            object.__setattr__(self, "states", self.outputs)
        if self.states and (not self.time or len(self.states) != len(self.outputs)):
            raise InputError(
                "States need time='discrete' or time='continuous', and one output each. This "
                f"model has {len(self.states)} state(s) and {len(self.outputs)} output(s)."
            )
        inputs = set(self.inputs)
        for what, names in (("parameter", self.parameters), ("variable", self.variables)):
            for name in names:
                if name not in inputs:
                    raise unknown_name(what, name, self.inputs)
        for name, parameter in self.parameters.items():
            parameter.check(name)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """All input names, parameters included, in order of first appearance."""
        used = [name for process in self.processes for name in process.inputs]
        return tuple(dict.fromkeys([*used, *self.states]))

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names. A lone output is called ``value``."""
        return tuple(dict.fromkeys(process.output for process in self.processes))

    @property
    def values(self) -> dict[str, Any]:
        """The parameters that have a value."""
        return {name: p.value for name, p in self.parameters.items() if p.value is not None}

    def role(self, name: str) -> Role | None:
        """Give an input's role. By default a state is a density, a parameter an environment."""
        if name in self.variables and self.variables[name].role:
            return self.variables[name].role
        if name in self.states:
            return "density"
        return "environment" if name in self.parameters else None

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        """Copy the model with new values. Units and bounds stay; the old standing does not."""
        parameters = dict(self.parameters)
        for name, new in as_parameters(values).items():
            if name in parameters and not isinstance(values[name], Parameter):
                new = attrs.evolve(parameters[name], value=new.value, se=new.se, standing=None)
            parameters[name] = new
        return attrs.evolve(self, parameters=parameters)

    def evaluate(self, values: Values) -> dict[str, Array]:
        """Compute each output. ``values`` adds to the parameters' own, and overrides them."""
        values = {**self.values, **values}
        totals: dict[str, Array] = {}
        for process in self.processes:
            try:
                part = process(values)
            except KeyError:
                self.require(values)
                raise
            output = process.output
            totals[output] = totals[output] + part if output in totals else part
        return totals

    def require(self, supplied: Mapping[str, Any] | Sequence[str]) -> None:
        """Refuse to go on if a process uses an input that is not among ``supplied``."""
        used = dict.fromkeys(name for process in self.processes for name in process.inputs)
        if missing := [name for name in used if name not in supplied]:
            raise InputError(
                f"The model needs {', '.join(missing)}. Give each a value "
                f"(--param {missing[0]}=...), a column (--column {missing[0]}=...) "
                "or a mean and variance."
            )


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


class MaybeVectorised:
    """``vectorised`` speaks for the code in one class, and not for a subclass that replaces it."""

    __slots__ = ()

    vectorised: ClassVar[bool] = False
    vectorised_methods: ClassVar[tuple[str, ...]] = ()
    """The methods that ``vectorised`` speaks for."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "vectorised" not in vars(cls) and any(
            name in vars(cls) for name in cls.vectorised_methods
        ):
            cls.vectorised = False

    @property
    def takes_arrays(self) -> bool:
        """Whether the framework may hand it arrays, or must loop over them itself."""
        return self.vectorised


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
        name = self.names[0] if len(self.names) == 1 else ""
        changed = {}
        for key, value in arguments.items():
            # An array is a sweep only if it makes the moments arrays too. Otherwise it is data.
            is_sweep = hasattr(value, "dtype") and np.ndim(value) and _has_array_moments(self)
            if isinstance(value, float) or is_sweep:
                label = key if not name else name if key == "mean" else f"{name}_{key}"
                if (new := change(label, value)) is not value:
                    changed[key] = new
        return type(self)(**{**arguments, **changed}) if changed else self

    def describe(self) -> dict[str, Any]:
        """Give what a result records about this variation, as JSON-ready data."""
        return {"kind": type(self).__name__}

    def sample(self, patches: int, generator: np.random.Generator) -> dict[str, Array]:
        """Draw every variable for independent random patches."""
        tiny = 2.0**-53
        uniforms = generator.uniform(tiny, 1 - tiny, (patches, len(self.names)))
        return self.draw(self.names, uniforms)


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
        "method alone. Give a table or a distribution (--distribution lognormal)."
    )


Numbers: TypeAlias = Mapping[str, Any]
"""An estimate as numbers or plain arrays, by name. In a batch of draws, each has a further first
axis, and NaN marks a draw that failed."""


@attrs.frozen(eq=False)
class Simulated:
    """Simulated columns by name: as they would be ``observed``, and their ``true`` values.

    ``variation`` is the population that they come from, where that is not quite the estimated one.
    """

    observed: Mapping[str, Array]
    true: Mapping[str, Array] = attrs.field(factory=dict)
    variation: SpatialVariation | None = None


@attrs.frozen(kw_only=True, eq=False)
class Declaration:
    """What a finding tells a study about itself. Each item turns on a check, and none is needed.

    Attributes:
        candidate: The name of the fitted model, among ``candidates``.
        candidates: The names of all the models that were ranked.
        response: The column that the fitted model predicts.
        predictors: The lowest and highest value of each input in the fitted data.
        fixed: The parameters that were held at a value during the fit.
        is_rate: Whether the fitted model was integrated over time, as a rate of change.
        nest: The survey's levels, outermost first, whose numbers of units a plan can vary.
        occasion, strata: The survey's columns of those, which a plan keeps apart from the nest.
        includes_sampling_error: Whether the variation takes each row to be an exact patch.
        own_values: The variation over the units' own values, to check a named distribution by.
        misfits: For each input whose values do not suit that distribution: the evidence, and the
            mend.
        undetermined: For each parameter that the data say nothing about, other estimates that fit
            just as well, from its lowest value to its highest.
        bounded: Those of them whose lowest and highest values are its bounds.
        planning_warnings: The ways in which its simulated surveys are kinder than real ones.
    """

    candidate: str = ""
    candidates: Sequence[str] = ()
    response: str = ""
    predictors: Mapping[str, tuple[float, float]] = attrs.field(factory=dict)
    fixed: Values = attrs.field(factory=dict)
    is_rate: bool = False
    nest: tuple[str, ...] = ()
    occasion: str | None = None
    strata: str | None = None
    includes_sampling_error: bool = False
    own_values: SpatialVariation | None = None
    misfits: Sequence[tuple[str, str]] = ()
    planning_warnings: Sequence[str] = ()
    undetermined: Mapping[str, Sequence[Values]] = attrs.field(factory=dict)
    bounded: Sequence[str] = ()


class Finding(MaybeVectorised):
    """What an estimator found in one table, in the form that an analysis works with.

    As it stands it describes a fit: ``numbers`` are parameters, and ``model`` is the fitted model.
    To describe spatial variation, a subclass writes ``variation``. To give intervals without
    resampling the table, it writes ``draw``.

    Attributes:
        result: The labelled result, from ``make_result``.
        numbers: With none, they are read from a result that has the fit or components layout.
        units: The columns that mark the table's independent units. With none, those are the rows.
    """

    result: xr.Dataset
    numbers: Numbers | None = None
    model: LocalModel | None = None
    units: tuple[str, ...] = ()

    vectorised_methods = ("variation",)
    vectorised: ClassVar[bool] = True

    def __init__(
        self,
        result: xr.Dataset,
        numbers: Numbers | None = None,
        *,
        model: LocalModel | None = None,
        units: Sequence[str] = (),
    ) -> None:
        self.result, self.numbers, self.model = result, numbers, model
        self.units = _as_texts(units)

    def variation(self, numbers: Numbers) -> SpatialVariation | None:
        """Return the variation that these numbers describe: the estimates, or a draw of them."""
        return None

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        """Return draws of the numbers, whose spread shows how well they are known.

        ``earlier`` holds the same draws of any parameters that were fitted before this step.
        """
        raise NotImplementedError

    def prepared(self, count: int, generator: np.random.Generator) -> Finding:
        """Do once any work that all the draws share. A study then calls ``draw`` block by block."""
        return self

    @property
    def draw_method(self) -> str:
        """What ``draw`` does, in words for a methods section. If empty, the table is resampled."""
        return "" if type(self).draw is Finding.draw else "the estimator's own draws"

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        """Estimate on many resamples at once. Without this, each is treated as its own table.

        ``counts`` (resample, row) says how often each resample holds each row.
        """
        raise NotImplementedError

    @property
    def can_refit(self) -> bool:
        """Whether ``refit`` works. By default it does if a subclass has written it."""
        return type(self).refit is not Finding.refit

    def within(self, units: tuple[str, ...]) -> Finding:
        """This finding with those as its independent units, if it can treat them so."""
        return self

    @property
    def rivals(self) -> Mapping[str, Finding]:
        """Other models that the data support about as well, by name. Intervals span them all."""
        return {}

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated | None:
        """New data for planning, with the estimates as the truth. Without it, units are resampled.

        ``table`` has the pilot's columns in the planned layout, and the true values of whatever
        has been simulated so far.
        """
        return None

    @property
    def can_simulate(self) -> bool:
        """Whether ``simulate`` works. By default it does if a subclass has written it."""
        return type(self).simulate is not Finding.simulate

    def declaration(self) -> Declaration | None:
        """Tell a study what to check. With ``None``, that is read from the result's layout."""
        return None

    def interval_warnings(self, resampled: bool) -> Iterable[str]:
        """Warn about intervals that rest on this finding's draws, or on resampling its table."""
        return ()

    def doubts(self, resampled: bool) -> Iterable[str]:
        """Give ``interval_warnings`` under its older name. A subclass may write either."""
        return self.interval_warnings(resampled)


class Estimator(ABC):  # noqa: B024  (A subclass writes either method.)
    """What a table says about a model or about variation. A subclass writes one of two methods.

    ``estimate`` is enough if the result has the fit or components layout, as when it comes from a
    bundled estimator. ``find`` can describe any model or variation, and can give its own draws.
    The instance holds the choices (columns, errors, seed). The table is left as it was.
    """

    __slots__ = ()

    uses_model: ClassVar[bool] = False
    """Whether ``find`` needs the model so far. A staged fit gets the earlier fits in any case."""

    def estimate(self, table: pd.DataFrame) -> xr.Dataset:
        """Return a labelled result, or raise ``InputError``."""
        if type(self).find is Estimator.find:
            raise NotImplementedError(f"{type(self).__name__} must write estimate or find.")
        return self.find(table, None).result

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        """Return a finding, or raise ``InputError``."""
        return Finding(self.estimate(table))


@attrs.frozen(eq=False)
class Terms:
    """One process's scale transition.

    ``pairs`` holds Var(x) under ``(x, x)`` and Cov(x, y) under ``(x, y)`` or ``(y, x)``.
    ``error`` estimates the numerical error of their sum with ``higher_order``.
    """

    pairs: Mapping[tuple[str, str], Array]
    higher_order: Array | float = 0.0
    error: Array | float = 0.0
    warnings: tuple[str, ...] = ()

    @property
    def transition(self) -> Array:
        """The regional value minus the mean field."""
        return np.asarray(sum(self.pairs.values(), self.higher_order))


class Averager(MaybeVectorised, ABC):
    """A way to find the regional value.

    Attributes:
        name: Its label along a result's ``method``. One called ``quadratic`` is checked as a
            second-order approximation, and one called ``exact`` is preferred to all others.
        seed: If it uses random numbers, their seed, which results record.
    """

    __slots__ = ()

    name: ClassVar[str]
    seed: int | None = None
    vectorised_methods = ("average",)

    @abstractmethod
    def average(
        self, process: Process, variation: SpatialVariation, names: Sequence[str], means: Values
    ) -> Terms:
        """Split one process's transition into terms.

        ``names`` are the process's inputs that vary, in the model's order, and every pair of them
        needs a term. ``means`` holds the mean or fixed value of every input.
        """

    def for_draws(self) -> Averager:
        """Give a quicker and slightly less exact form, for the draws behind an interval."""
        return self

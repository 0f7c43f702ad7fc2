"""What a study is given and what it asks.

This is where the flow starts: files, commands and Python calls all make a ``Study``, and
``runner.py`` carries it out. Whatever can be checked without running a step is checked here.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd

from stt_core import released
from stt_core.averaging.sweeps import free_dimension_name
from stt_core.columns.chains import chains_together
from stt_core.columns.lookup import as_table
from stt_core.errors import InputError, require_known
from stt_core.interfaces.averager import Averager
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.question import Question
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.names import Quantity
from stt_core.quantities import Array, Order, Over, Time, check_level, require_mapping
from stt_core.result import resolve_seed
from stt_core.sections import Section, check_value, key, keys_of
from stt_core.study.steps import Step
from stt_core.variation.joint import join_variations
from stt_core.variation.sample import Sample, samples_in

IntervalMethod = Literal["auto", "bootstrap"]

FEWEST_DRAWS = 20
USUAL_DRAWS = 2000
MOST_DRAWS = 1_000_000

MOST_VALUES = 50_000
"""The size of the largest grid that every question is put to."""

NOTHING_TO_ANALYSE = "An analysis needs a model or a fit, and a source of variation."

_RANGE_KEYS = {"from", "to", "count"}
_DOT_OUTSIDE_BRACKETS = r"\.(?![^\[]*\])"


@attrs.frozen(kw_only=True, eq=False)
class Averaging(Section):
    """How a study averages, makes its intervals, and splits into groups."""

    heading = "averaging"

    methods: Sequence[str | Averager] | None = key(
        None,
        "For the terms: quadratic, exact, monte-carlo or a plugin's.",
        "NAME",
        option="--method",
    )
    intervals: int | None = key(
        None, "How many draws to make for intervals; 2000 if parameters have se or draws.", "N"
    )
    level: float = key(0.95, "The coverage of the intervals.", "P")
    interval_method: IntervalMethod = key("auto", "What suits the design, or always resampling.")
    keep_draws: bool = key(False, "Keep the draws behind each interval X, as X_draws.")
    seed: int = key(0, "The seed for anything random.", "N")
    by: Sequence[str] | None = key(
        None, "Repeat for each value of these columns, and compare.", "COLUMN"
    )

    def __attrs_post_init__(self) -> None:
        check_level(self.level)
        resolve_seed(self.seed)
        if self.intervals and not FEWEST_DRAWS <= self.intervals <= MOST_DRAWS:
            raise InputError(
                f"Intervals take from {FEWEST_DRAWS} to {MOST_DRAWS:,} resamples or draws. "
                f"{USUAL_DRAWS} is a good number."
            )
        if self.intervals == 0:
            self.refuse(["keep_draws"], "needs draws, and intervals is 0. Remove one.")


# These two convert a study's attributes, so they must come before it.


def _in_released_order(questions: Mapping[str, Question]) -> dict[str, Question]:
    """Keep the released order of the results, on which a saved study's main file depends."""
    first = {heading: questions[heading] for heading in released.HEADINGS if heading in questions}
    return {**first, **questions}


def as_sweep(given: Mapping[str, Any]) -> dict[str, Array]:
    """Return each swept name's values, from a list or ``{"from": 0, "to": 1, "count": 11}``."""
    given = require_mapping(given)
    if not isinstance(given, Mapping):
        raise InputError(f"sweep takes values by name, such as K = [1, 2], and not {given!r}.")
    sweep = {name: _as_swept_values(name, values) for name, values in _with_dotted_names(given)}
    require_small_grid({name: len(values) for name, values in sweep.items()})
    return sweep


@attrs.frozen(kw_only=True, eq=False)
class Study:
    """A whole study. ``analyse`` says more of the attributes that it shares with this.

    Attributes:
        steps: The estimators, each with its table, whose findings feed the questions.
        model: The model that the estimates go into. By default, the sum of the fitted models.
        variation: Variation beside any that the steps estimate.
        parameters: Values that add to, or replace, the model's own.
        draws: Joint draws of parameters, such as a posterior's, with a column for each.
        time, state: The model gives this state's next value (``discrete``) or its rate of change.
        over, order: For the inputs in ``variation``, as a ``Step`` has them for its own.
        averaging: The methods, the intervals, the seed and the groups.
        questions: What is asked besides the terms, by heading.
        sweep: The values of parameters, and of keys as ``HEADING.KEY``, to answer at.
        standalone: Steps whose results stand alone, and feed no question.
        only: The headings to answer, if not all; the terms are ``result``. The other questions
            still shape the model.
        notes: Warnings about the study itself.
        progress: Whether long work may show a progress bar.
        scheduler: A Dask client or its address, or a number of local processes, to do the work.
        stated_keys: The means, variances and covariances as a file wrote them, with their letters.
        swept_values: The value or values that the runner has given each swept quantity.
    """

    steps: Sequence[Step] = ()
    model: LocalModel | None = None
    variation: SpatialVariation | None = None
    parameters: Mapping[str, Any] = attrs.field(factory=dict, converter=require_mapping)
    draws: pd.DataFrame | None = attrs.field(
        default=None, converter=attrs.converters.optional(chains_together)
    )
    time: Time | None = None
    state: str | None = None
    over: Mapping[str, Over] = attrs.field(factory=dict)
    order: Mapping[str, Order] = attrs.field(factory=dict)
    averaging: Averaging = attrs.field(factory=Averaging)
    questions: Mapping[str, Question] = attrs.field(factory=dict, converter=_in_released_order)
    sweep: Mapping[str, Array] = attrs.field(factory=dict, converter=as_sweep)
    standalone: Sequence[Step] = ()
    only: Collection[str] | None = None
    notes: Sequence[str] = ()
    progress: bool = True
    scheduler: Any = None
    stated_keys: Sequence[Quantity] = ()
    swept_values: Mapping[Quantity, Any] = attrs.field(factory=dict)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.model, LocalModel | None):
            raise InputError(f"Expected a model such as FormulaModel('a*x^2'), not {self.model!r}.")
        if isinstance(self.variation, pd.DataFrame):
            object.__setattr__(self, "variation", Sample(self.variation))
        if not isinstance(self.variation, SpatialVariation | None):
            raise InputError(f"Expected variation such as Sample(table), not {self.variation!r}.")
        self._check_years()
        self._check_sweep()

    def _check_years(self) -> None:
        """Raise InputError if some question would have to ignore variation among years."""
        varies_over = {*self.over.values(), *(step.over for step in self.steps)}
        has_order = self.order or any(step.order for step in self.steps)
        if "years" in varies_over or has_order:
            self._require_questions_to_take_years()
        if "patches and years" in varies_over:
            questions = self.questions.values()
            if not any("patches and years" in question.takes_over for question in questions):
                raise InputError(
                    'over = "patches and years" acts only in a question that follows the patches '
                    "through time. Add one, or remove it."
                )

    def _require_questions_to_take_years(self) -> None:
        """Raise InputError unless there are questions, and they all play out the years."""
        unable = []
        for heading, question in self.questions.items():
            if "years" not in question.takes_over:
                unable.append(heading)
        if self.questions and not unable:
            return
        culprit = f"[{unable[0]}] does not" if unable else "the terms do not"
        raise InputError(
            f'Only a question that plays out the years can take over = "years" or an '
            f"order, and {culprit}."
        )

    def _check_sweep(self) -> None:
        """Raise InputError, before any fit, for an unknown key or a clash of dimensions."""
        for name, values in self.swept_keys.items():
            self.with_keys({name: values[0]})
        dimensions = list(self.dimensions.values())
        if len(set(dimensions)) < len(dimensions):
            name = max(dimensions, key=dimensions.count)
            raise InputError(f"Two dimensions of the sweep would be called {name}. Rename one.")

    def asks(self, question: str) -> bool:
        """Say whether ``only`` lets the question with this heading be answered."""
        return self.only is None or question in self.only

    @property
    def dimensions(self) -> dict[str, str]:
        """The results' dimension for each swept name."""
        taken = ("draw", "candidate") if self.steps else ("draw",)  # Intervals add these.
        return {name: free_dimension_name(name, taken) for name in self.sweep}

    @property
    def swept_parameters(self) -> dict[str, Any]:
        """The parameters among ``swept_values``, by name."""
        return {
            quantity.inputs[0]: value
            for quantity, value in self.swept_values.items()
            if quantity.kind == "parameter"
        }

    @property
    def single_swept_parameters(self) -> dict[str, float]:
        """The swept parameters that are at one value, and not at an array of them."""
        values = self.swept_parameters.items()
        return {name: value for name, value in values if isinstance(value, float)}

    @property
    def swept_keys(self) -> dict[str, Array]:
        """The part of the sweep that is of the questions' keys, whose names have a dot."""
        keys = {}
        for name, values in self.sweep.items():
            before_subscripts = name.partition("[")[0]
            if "." in before_subscripts:
                keys[name] = values
        return keys

    def with_keys(self, values: Mapping[str, float]) -> Study:
        """Set some of the questions' keys, each named as ``HEADING.KEY``, and sweep nothing."""
        questions = dict(self.questions)
        for name, value in values.items():
            heading, *path = re.split(_DOT_OUTSIDE_BRACKETS, name)
            if heading not in questions:
                raise InputError(
                    f"Only a parameter or a question's key can be swept. For {name}, the study "
                    f"has no question [{heading}]."
                )
            questions[heading] = _with_key(questions[heading], path, float(value))
        return attrs.evolve(self, questions=questions, sweep={})

    def tables(self) -> list[pd.DataFrame]:
        """List every table that the questions use, with only the rows that its step selects."""
        tables = [step.rows().table for step in self.steps]

        def collect(table: pd.DataFrame) -> pd.DataFrame:
            tables.append(table)
            return table

        without_steps = attrs.evolve(self, steps=(), over={}, order={})
        without_steps.map_tables(collect)
        return tables

    def map_tables(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Study:
        """Pass every table through ``change``: the steps', the samples', and all the others."""

        def change_part(part: SpatialVariation) -> SpatialVariation:
            sample = Sample.behind(part)
            if sample is None:
                return part
            return attrs.evolve(sample, table=change(sample.table))

        def change_parameter(value: Any) -> Any:
            if is_from_table(value):
                return {**value, "data": change(as_table(value["data"]))}
            return value

        def change_table_or_name(value: Any) -> Any:
            if isinstance(value, pd.DataFrame):
                return change(value)
            return value

        variation = self.variation
        if variation is not None and samples_in(variation):
            parts = [change_part(part) for part in variation.independent_parts()]
            variation = join_variations(parts)
        steps = [attrs.evolve(step, table=change(step.table)) for step in self.steps]
        parameters = {name: change_parameter(value) for name, value in self.parameters.items()}
        draws = None if self.draws is None else change(self.draws)
        questions = {
            heading: question.map_tables(change_table_or_name)
            for heading, question in self.questions.items()
        }
        return attrs.evolve(
            self,
            steps=steps,
            variation=variation,
            parameters=parameters,
            draws=draws,
            questions=questions,
        )


def is_from_table(parameter: Any) -> bool:
    """Say whether a parameter's values are to be read from a table, as ``{"data": ...}``."""
    return isinstance(parameter, Mapping) and "data" in parameter


def require_small_grid(sizes: Mapping[str, int]) -> None:
    """Raise InputError if a grid with these dimensions has more than ``MOST_VALUES`` values."""
    size = math.prod(sizes.values())
    if size > MOST_VALUES:
        raise InputError(
            f"The sweep over {' and '.join(sizes)} has {size:,} values, and the limit is "
            f"{MOST_VALUES:,}. Use fewer."
        )


def _with_dotted_names(sweep: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each swept name with its values.

    TOML reads ``section.key`` without quotes as a table within a table, which this undoes.
    """
    for name, value in sweep.items():
        is_section = isinstance(value, Mapping) and value and _RANGE_KEYS.isdisjoint(value)
        if is_section:
            for inner_name, values in _with_dotted_names(value):
                yield f"{name}.{inner_name}", values
        else:
            yield name, value


def _as_swept_values(name: str, written: Any) -> Array:
    """Check one swept name's list or range, and return its values."""
    if isinstance(written, Mapping):
        written = _evenly_spaced(name, written)
    if hasattr(written, "tolist"):
        written = written.tolist()
    full_name = f"sweep.{name}"
    values = np.array(check_value(written, Sequence[float], full_name, False))
    if not values.size or len(set(values)) < len(values):
        raise InputError(f"{full_name} needs some values, and each only once.")
    return values


def _evenly_spaced(name: str, span: Mapping[str, Any]) -> list[float]:
    """List the values of a range such as ``{"from": 0, "to": 1, "count": 11}``."""
    full_name = f"sweep.{name}"
    if span.keys() != _RANGE_KEYS:
        raise InputError(f"{full_name} takes a list, or {{ from = 0, to = 1, count = 11 }}.")
    count = check_value(span["count"], int, f"{full_name}.count", False)
    require_small_grid({name: count})
    if count < 2:
        raise InputError(f"{full_name}.count must be 2 or more.")
    first = check_value(span["from"], float, f"{full_name}.from", False)
    last = check_value(span["to"], float, f"{full_name}.to", False)
    # Rounded, so that 0.3 can be selected as 0.3.
    return [float(f"{value:.13g}") for value in np.linspace(first, last, count)]


def _with_key(holder: Any, path: Sequence[str], value: float) -> Any:
    """Change a key of a section, or a key within one, such as ``kernel.scale``."""
    if not path:
        return value
    name, *inner_path = path
    if isinstance(holder, Section):
        require_known("key to sweep", [name], keys_of(type(holder)))
        changed = _with_key(holder.given().get(name, {}), inner_path, value)
        return holder.changed({name: changed})
    if isinstance(holder, Mapping):
        changed = _with_key(holder.get(name, {}), inner_path, value)
        return {**holder, name: changed}
    if attrs.has(type(holder)) and hasattr(holder, name):
        changed = _with_key(getattr(holder, name), inner_path, value)
        return attrs.evolve(holder, **{name: changed})
    raise InputError(f"To sweep {name} alone, give the key that it is part of by name, as a table.")

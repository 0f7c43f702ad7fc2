"""What a study is given and what it asks. Files, commands and Python calls all make a ``Study``."""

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
from stt_core.sections import Section, checked, key, keys_of
from stt_core.study.steps import Step
from stt_core.variation.joint import join_variations
from stt_core.variation.sample import Sample, samples_in

MOST_VALUES = 50_000
"""The size of the largest grid that every question is put to."""


def as_sweep(given: Mapping[str, Any]) -> dict[str, Array]:
    """Check each name's values: a list, or ``{"from": 0, "to": 1, "count": 11}``."""
    given = require_mapping(given)
    if not isinstance(given, Mapping):
        raise InputError(f"sweep takes values by name, such as K = [1, 2], and not {given!r}.")
    sweep = {name: _values(name, one) for name, one in _flattened(given)}
    require_small({name: len(values) for name, values in sweep.items()})
    return sweep


def require_small(sizes: Mapping[str, int]) -> None:
    """Refuse a grid that is too large."""
    size = math.prod(sizes.values())
    if size > MOST_VALUES:
        raise InputError(
            f"The sweep over {' and '.join(sizes)} has {size:,} values, and the limit is "
            f"{MOST_VALUES:,}. Use fewer."
        )


def _flattened(given: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """TOML reads ``section.key`` without quotes as a table within a table."""
    for name, value in given.items():
        if isinstance(value, Mapping) and value and not {"from", "to", "count"} & value.keys():
            yield from ((f"{name}.{inner}", one) for inner, one in _flattened(value))
        else:
            yield name, value


def _values(name: str, given: Any) -> Array:
    place = f"sweep.{name}"
    if isinstance(given, Mapping):
        if given.keys() != {"from", "to", "count"}:
            raise InputError(f"{place} takes a list, or {{ from = 0, to = 1, count = 11 }}.")
        count = checked(given["count"], int, f"{place}.count", False)
        require_small({name: count})
        if count < 2:
            raise InputError(f"{place}.count must be 2 or more.")
        first, last = (
            checked(given[end], float, f"{place}.{end}", False) for end in ("from", "to")
        )
        # Rounded, so that 0.3 can be selected as 0.3.
        given = [float(f"{value:.13g}") for value in np.linspace(first, last, count)]
    if hasattr(given, "tolist"):
        given = given.tolist()
    values = np.array(checked(given, Sequence[float], place, False))
    if not values.size or len(set(values)) < len(values):
        raise InputError(f"{place} needs some values, and each only once.")
    return values


def with_key(holder: Any, path: Sequence[str], value: float) -> Any:
    """Change a key of a section, or a key within one, such as ``kernel.scale``."""
    if not path:
        return value
    name, *rest = path
    if isinstance(holder, Section):
        require_known("key to sweep", [name], keys_of(type(holder)))
        return holder.changed({name: with_key(holder.given().get(name, {}), rest, value)})
    if isinstance(holder, Mapping):
        return {**holder, name: with_key(holder.get(name, {}), rest, value)}
    if attrs.has(type(holder)) and hasattr(holder, name):
        return attrs.evolve(holder, **{name: with_key(getattr(holder, name), rest, value)})
    raise InputError(f"To sweep {name} alone, give the key that it is part of by name, as a table.")


IntervalMethod = Literal["auto", "bootstrap"]

FEWEST_DRAWS = 20
USUAL_DRAWS = 2000
MOST_DRAWS = 1_000_000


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


def _in_order(questions: Mapping[str, Question]) -> dict[str, Question]:
    """Keep the released order of the results, on which a saved study's main file depends."""
    headings = [heading for heading in released.HEADINGS if heading in questions]
    return {heading: questions[heading] for heading in (*headings, *questions)}


@attrs.frozen(kw_only=True, eq=False)
class Study:
    """A whole study. ``analyse`` describes the attributes that it shares with this.

    Attributes:
        over, order: For the inputs in ``variation``, as a ``Step`` has them for its own.
        questions: What is asked besides the terms, by heading.
        sweep: The values of parameters, and of keys as ``HEADING.KEY``, to answer at.
        standalone: Steps whose results stand alone, and feed no question.
        only: The headings to answer, if not all; the terms are ``result``. The other questions
            still shape the model.
        notes: Warnings about the study itself.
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
    questions: Mapping[str, Question] = attrs.field(factory=dict, converter=_in_order)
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
        for name, values in self.swept_keys.items():  # Refuse any that is no key, before the fits.
            self.with_keys({name: values[0]})
        dimensions = list(self.dimensions.values())
        if len(set(dimensions)) < len(dimensions):
            name = max(dimensions, key=dimensions.count)
            raise InputError(f"Two dimensions of the sweep would be called {name}. Rename one.")

    @property
    def dimensions(self) -> dict[str, str]:
        """The results' dimension for each swept name."""
        taken = ("draw", "candidate") if self.steps else ("draw",)  # Intervals add these.
        return {name: free_dimension_name(name, taken) for name in self.sweep}

    @property
    def swept_parameters(self) -> dict[str, Any]:
        """The parameters among ``swept_values``, by name."""
        values = self.swept_values.items()
        return {key.inputs[0]: value for key, value in values if key.kind == "parameter"}

    @property
    def single_swept_parameters(self) -> dict[str, float]:
        """Those of them that are at one value."""
        values = self.swept_parameters.items()
        return {name: value for name, value in values if isinstance(value, float)}

    @property
    def swept_keys(self) -> dict[str, Array]:
        """The part of the sweep that is of the questions' keys."""
        return {name: v for name, v in self.sweep.items() if "." in name.partition("[")[0]}

    def with_keys(self, values: Mapping[str, float]) -> Study:
        """Set some of the questions' keys, each named as ``HEADING.KEY``, and sweep nothing."""
        questions = dict(self.questions)
        for name, value in values.items():
            heading, *path = re.split(r"\.(?![^\[]*\])", name)
            if heading not in questions:
                raise InputError(
                    f"Only a parameter or a question's key can be swept. For {name}, the study "
                    f"has no question [{heading}]."
                )
            questions[heading] = with_key(questions[heading], path, float(value))
        return attrs.evolve(self, questions=questions, sweep={})

    def _check_years(self) -> None:
        """Refuse variation among years that some question would have to ignore."""
        overs = {*self.over.values(), *(step.over for step in self.steps)}
        if "years" in overs or self.order or any(step.order for step in self.steps):
            unable = [name for name, one in self.questions.items() if "years" not in one.takes_over]
            if unable or not self.questions:
                who = f"[{unable[0]}] does not" if unable else "the terms do not"
                raise InputError(
                    f'Only a question that plays out the years can take over = "years" or an '
                    f"order, and {who}."
                )
        if "patches and years" in overs and not any(
            "patches and years" in one.takes_over for one in self.questions.values()
        ):
            raise InputError(
                'over = "patches and years" acts only in a question that follows the patches '
                "through time. Add one, or remove it."
            )

    def asks(self, question: str) -> bool:
        """Say whether ``only`` lets this question be answered."""
        return self.only is None or question in self.only

    def tables(self) -> list[pd.DataFrame]:
        """List every table that the questions use, with only the rows that its step selects."""
        found = [step.rows()[0] for step in self.steps]

        def note(table: pd.DataFrame) -> pd.DataFrame:
            found.append(table)
            return table

        attrs.evolve(self, steps=(), over={}, order={}).map_tables(note)
        return found

    def map_tables(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Study:
        """Pass every table through ``change``: the steps', the samples', and all the others."""

        def changed(part: SpatialVariation) -> SpatialVariation:
            sample = Sample.behind(part)
            if sample:
                return attrs.evolve(sample, table=change(sample.table))
            return part

        def table_or_name(given: Any) -> Any:
            if isinstance(given, pd.DataFrame):
                return change(given)
            return given

        def parameter(given: Any) -> Any:
            is_tabled = isinstance(given, Mapping) and "data" in given
            if is_tabled:
                return {**given, "data": change(as_table(given["data"]))}
            return given

        variation = self.variation
        if variation is not None and samples_in(variation):
            variation = join_variations([changed(part) for part in variation.independent_parts()])
        return attrs.evolve(
            self,
            steps=[attrs.evolve(step, table=change(step.table)) for step in self.steps],
            variation=variation,
            parameters={name: parameter(given) for name, given in self.parameters.items()},
            draws=None if self.draws is None else change(self.draws),
            questions={name: one.map_tables(table_or_name) for name, one in self.questions.items()},
        )

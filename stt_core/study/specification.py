"""What a study is given and what it asks. Files, commands and Python calls all make a ``Study``."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal

import attrs
import pandas as pd

from stt_core.coexistence.settings import Coexistence
from stt_core.dynamics.closures import Closure
from stt_core.dynamics.moments import MomentEquations
from stt_core.errors import InputError
from stt_core.interfaces import Averager, LocalModel, SpatialVariation
from stt_core.landscapes.settings import LandscapeSettings, Order, Over
from stt_core.landscapes.simulation import Simulation
from stt_core.quantities import Time, check_level, named
from stt_core.result import resolve_seed
from stt_core.sections import Section, key
from stt_core.study.steps import Step
from stt_core.tables.chains import chains_together
from stt_core.tables.columns import as_table
from stt_core.variation.joint import joined
from stt_core.variation.sample import Sample, samples_in

IntervalMethod = Literal["auto", "bootstrap"]

FEWEST_DRAWS, USUAL_DRAWS, MOST_DRAWS = 20, 2000, 1_000_000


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


@attrs.frozen(kw_only=True, eq=False)
class Dynamics(Section):
    """The regional model, and what is asked of it."""

    heading = "dynamics"

    closure: (
        str
        | Mapping[str, str | Closure | Callable[..., Any]]
        | Closure
        | MomentEquations
        | Callable[..., Any]
        | None
    ) = key(
        None,
        "cv (the default), proportional, negbin, fixed, taylor=EXPONENT, a formula in mean, or "
        "moments for the moment equations.",
        "[STATE=]KIND",
    )
    multiplier: float = key(
        1.0, "What turns the model's output into the next state, in every question about it.", "X"
    )
    within: Sequence[float] | Mapping[str, Sequence[float] | None] | None = key(
        None, "The range of means to search for equilibria.", "[STATE=]LOW:HIGH"
    )
    effects: bool = key(False, "Also give what each term does to the equilibrium.")
    sweep: Mapping[str, Sequence[float]] = key(
        {}, "Also find where stability changes, along one setting.", "NAME=FROM:TO:COUNT"
    )
    steps: int = key(0, "Also run the regional models for this many steps.", "N")
    time_step: float = key(1.0, "In continuous time, the length of a step.", "T")
    initial: Mapping[str, float] = key({}, "With steps: a state's starting mean.", "STATE=MEAN")
    patches: int | None = key(None, "With steps: test the closure on simulated patches.", "N")
    retention: float | Mapping[str, float] | None = key(
        None, "With moments: the fraction that stays in its patch.", "[STATE=]P"
    )
    redraw: bool | Sequence[str] | None = key(
        None, "With moments: the environment is new at each step."
    )

    def __attrs_post_init__(self) -> None:
        has_moments = self.closure == "moments"
        if not has_moments and (self.retention is not None or self.redraw):
            raise InputError('retention and redraw go with closure = "moments" (--closure).')
        if not self.steps:
            of_a_run = ["initial", "patches", *([] if has_moments else ["time_step"])]
            self.refuse(of_a_run, "is for a run of the regional models. Give steps (--steps) too.")
        if self.patches is not None and self.patches < 0:
            raise InputError("patches must be 0 or more.")
        ranges = list(self.sweep.values())
        if len(ranges) > 1 or any(len(r) != 3 or r[2] % 1 or not 2 <= r[2] <= 1e4 for r in ranges):
            raise InputError(
                "sweep takes one setting, with its first value, its last, and from 2 to 10,000 "
                "values: sweep = { r = [1, 3, 21] }, or --sweep r=1:3:21."
            )


@attrs.frozen(kw_only=True, eq=False)
class Curve(Section):
    """The regional curve along one mean."""

    heading = "curve"

    along: str = key(attrs.NOTHING, "The input whose mean moves.")
    range: Sequence[float] = key(attrs.NOTHING, "The lowest and the highest mean.")
    output: str | None = key(None, "Which output, if the model has several.")

    def __attrs_post_init__(self) -> None:
        if len(self.range) != 2 or not self.range[0] < self.range[1]:
            raise InputError("A curve's range needs a lower end, then a higher one.")


@attrs.frozen(kw_only=True, eq=False)
class Study:
    """A whole study. ``analyse`` describes the attributes that it shares with this.

    Attributes:
        over, order: For the inputs in ``variation``, as a ``Step`` has them for its own.
        standalone: Steps whose results stand alone, and feed no question.
        only: The questions to answer, if not all. The other sections still shape the model.
        notes: Warnings about the study itself.
    """

    steps: Sequence[Step] = ()
    model: LocalModel | None = None
    variation: SpatialVariation | None = None
    parameters: Mapping[str, Any] = attrs.field(factory=dict, converter=named)
    draws: pd.DataFrame | None = attrs.field(
        default=None, converter=attrs.converters.optional(chains_together)
    )
    time: Time | None = None
    state: str | None = None
    over: Mapping[str, Over] = attrs.field(factory=dict)
    order: Mapping[str, Order] = attrs.field(factory=dict)
    averaging: Averaging = attrs.field(factory=Averaging)
    dynamics: Dynamics | None = None
    curve: Curve | None = None
    simulation: Simulation | None = None
    coexistence: Coexistence | None = None
    standalone: Sequence[Step] = ()
    only: Collection[str] | None = None
    notes: Sequence[str] = ()
    progress: bool = True
    scheduler: Any = None

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.model, LocalModel | None):
            raise InputError(f"Expected a model such as FormulaModel('a*x^2'), not {self.model!r}.")
        if isinstance(self.variation, pd.DataFrame):
            object.__setattr__(self, "variation", Sample(self.variation))
        if not isinstance(self.variation, SpatialVariation | None):
            raise InputError(f"Expected variation such as Sample(table), not {self.variation!r}.")
        self._check_years()

    def _check_years(self) -> None:
        """Refuse variation among years that some question would have to ignore."""
        overs = {*self.over.values(), *(step.over for step in self.steps)}
        is_ordered = self.order or any(step.order for step in self.steps)
        if ("years" in overs or is_ordered) and (
            self.dynamics or self.curve or not self.landscapes
        ):
            raise InputError(
                'Only [simulation] and [coexistence] can take over = "years" or an order.'
            )
        has_moments = self.dynamics is not None and self.dynamics.closure == "moments"
        if "patches and years" in overs and not (self.landscapes or has_moments):
            raise InputError(
                'over = "patches and years" acts only in [simulation], [coexistence], or '
                '[dynamics] with closure = "moments". Add one, or remove it.'
            )

    @property
    def landscapes(self) -> list[LandscapeSettings]:
        """The sections that simulate patches."""
        return [one for one in (self.simulation, self.coexistence) if one is not None]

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
            return attrs.evolve(sample, table=change(sample.table)) if sample else part

        def landscape(settings: Any) -> Any:
            return settings and settings.map_tables(
                lambda table: table if isinstance(table, str) else change(table)
            )

        def parameter(given: Any) -> Any:
            is_tabled = isinstance(given, Mapping) and "data" in given
            return {**given, "data": change(as_table(given["data"]))} if is_tabled else given

        variation = self.variation
        if variation is not None and samples_in(variation):
            variation = joined([changed(part) for part in variation.independent_parts()])
        return attrs.evolve(
            self,
            steps=[attrs.evolve(step, table=change(step.table)) for step in self.steps],
            variation=variation,
            parameters={name: parameter(given) for name, given in self.parameters.items()},
            draws=None if self.draws is None else change(self.draws),
            simulation=landscape(self.simulation),
            coexistence=landscape(self.coexistence),
        )

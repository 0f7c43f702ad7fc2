"""The sections of a study file that name things: its model, its tables and its steps.

The sections that ask questions are the core's own classes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import attrs
import numpy as np

from stt_core.coexistence.settings import Coexistence
from stt_core.errors import InputError
from stt_core.estimation.fitting.calibration import ErrorKind
from stt_core.landscapes.settings import Order, Over
from stt_core.landscapes.simulation import Simulation
from stt_core.quantities import Role, Time
from stt_core.sections import Limit, Section, key
from stt_core.study.specification import Averaging, Curve, Dynamics
from stt_core.tables.reader import DateOrder
from stt_core.tables.successors import NextKeys
from stt_core.tables.tally import TallyKeys

STUDY_FORMAT = 1

Where = Mapping[str, str | int | float | bool | Sequence[str | int | float | bool]]
Formulas = str | Mapping[str, str]
ByName = str | Mapping[str, str] | None
Path = str | Sequence[str]
"""Columns from the outermost in, as ``"site/plot"`` or a list."""
Swept = Mapping[str, float | np.ndarray | str]
"""Numbers or formulas of parameters, by name. On the command line, any may be a sweep."""


@attrs.frozen(kw_only=True, eq=False)
class ModelSection(Section):
    """The local model. Leave out name, formula and states if the fits list their own."""

    heading = "model"

    name: str | None = key(
        None, "A registered model: SYSTEM or SYSTEM/VARIANT.", "NAME", option="--model"
    )
    formula: Formulas | None = key(None, "A formula, or one for each process.", "[PROCESS=]F")
    states: Mapping[str, Formulas] = key({}, "Several states, each with its formulas.", option=None)
    derived: Mapping[str, str] = key({}, "A named formula that later ones may use.", "NAME=F")
    time: Time | None = key(None, "Whether the model gives the next state, or its rate of change.")
    state: str | None = key(None, "The state that a lone formula advances.", "N")
    index: Mapping[str, str | Sequence[str | int | float]] = key(
        {}, "A letter's labels: a list, another letter, or TABLE.COLUMN.", "LETTER=A,B"
    )
    parameters: Mapping[str, float | Mapping[str, Any] | np.ndarray | Sequence[Any]] = key(
        {},
        "A parameter's value. In a file, { value = 2, se = 0.1 } too; and for one with an index, a "
        "list or { data, column, LETTER }.",
        "NAME=VALUE",
        option="--param",
    )
    draws: Sequence[str] = key(
        (),
        "Joint draws of parameters, such as a posterior: a table, or one for each chain.",
        "TABLE",
    )
    roles: Mapping[str, Role] = key(
        {}, "For comparisons: density, environment or competition.", "X=ROLE", option="--role"
    )
    units: str | None = key(None, "The units of the output.", "TEXT", option="--output-units")

    def __attrs_post_init__(self) -> None:
        given = list(self.given(["name", "formula", "states"]))
        if len(given) > 1:
            raise InputError(f"[model] takes a {given[0]} or a {given[1]}, not both.")
        if self.derived and given in ([], ["name"]):
            raise InputError("derived goes with [model]'s formula or states.")
        if self.index and given == ["name"]:
            raise InputError("index goes with formulas. A registered model has its own.")
        if self.states and (not self.time or self.state):
            raise InputError('states need time = "discrete" or "continuous", and no state.')


@attrs.frozen(kw_only=True, eq=False)
class DataSection(Section):
    """A table, or a raster of patches, under a name of your choice."""

    heading = "data.NAME"

    file: str = key("", "Its path, relative to the study file.", option=None)
    units: Path = key((), "The columns that mark independent units. By default, rows.", "A/B")
    where: Where = key({}, "Use only matching rows.", "COLUMN=VALUE")
    sheet: str | None = key(None, "The workbook's sheet.", "NAME")
    header_row: int | None = key(None, "The row that holds the column names, counting from 1.", "N")
    delimiter: str | None = key(None, "What separates the columns.", "CHAR")
    decimal: str | None = key(None, "The decimal mark: . or ,", "CHAR")
    encoding: str | None = key(None, "The text encoding, such as cp1252.", "NAME")
    missing: Sequence[str | int | float] = key((), "A further code for a missing value.", "TEXT")
    fill_down: Sequence[str] = key((), "Give its empty cells the label above them.", "COLUMN")
    date_order: DateOrder | None = key(None, "How to read a date such as 03/04/2021.")
    blank_is_zero: Sequence[str] | bool = key(
        (), "Its empty cells are 0. With true, those of every numeric column.", "COLUMN|true"
    )
    tally: TallyKeys | None = key(
        None, "Add the absent zeros, for samples marked by these columns."
    )
    join: Sequence[str] = key((), "Add its columns, matched on those that both have.", "TABLE")
    next: NextKeys | None = key(None, "Give each numeric X a column next X, one step along this.")

    @property
    def sources(self) -> list[str]:
        """The other tables that go into this one."""
        return [*self.join, *([str(self.tally.census)] if self.tally and self.tally.census else [])]

    @property
    def reading(self) -> dict[str, Any]:
        """The arguments for ``read_table``."""
        return {
            name: value for name, value in self.given().items() if name not in ("file", "units")
        }


@attrs.frozen(kw_only=True, eq=False)
class EstimateSection(Section):
    """A step whose result stands alone. Its keys are also those of every fit and variation."""

    heading = "[estimate]"

    name: str = key("", "What its result is called.", option=None)
    data: str | None = key(None, "Its table, if there are several.", option=None)
    where: Where = key({}, "Use only matching rows.", option=None)
    estimator: str | None = key(None, "A registered estimator.", option=None)
    options: Mapping[str, Any] = key({}, "That estimator's settings.", option=None)


@attrs.frozen(kw_only=True, eq=False)
class CalibrateKeys(Section):
    """Regression calibration, for a predictor that is measured with error."""

    variable: str = key(attrs.NOTHING, "The predictor that has the error.", "NAME")
    error: ErrorKind = key("additive", "The kind of error.")
    variance: float | None = key(None, "The error variance. By default, from replicates.", "V")


@attrs.frozen(kw_only=True, eq=False)
class SimexKeys(CalibrateKeys):
    """SIMEX, for a predictor that is measured with error."""

    simulations: int = key(200, "The number of refits at each amount of added error.", "N")


@attrs.frozen(kw_only=True, eq=False)
class FitSection(EstimateSection):
    """A fit by maximum likelihood. The final model is the sum of each fit's best candidate."""

    heading = "[fit]"

    models: Sequence[str] = key(
        (), "A registered candidate, or a system's set.", "NAME", option="--model"
    )
    formulas: Mapping[str, Formulas] = key(
        {}, "Candidates for the response's mean.", option="--formula"
    )
    response: str | None = key(None, "What the model predicts.", "COLUMN")
    error: str = key("normal", "normal, lognormal, gamma, poisson, negbin or binomial.", "KIND")
    trials: str | None = key(None, "For binomial errors: out of how many.", "COLUMN")
    columns: Mapping[str, str] = key(
        {}, "The column, or formula of columns, for an input.", "NAME=COLUMN", option="--column"
    )
    index: Mapping[str, str | Sequence[str | int | float]] = key(
        {}, "The column of each row's label for a letter; or another letter.", "LETTER=COLUMN"
    )
    fixed: Mapping[str, float] = key(
        {}, "Hold a parameter at a value.", "NAME=VALUE", option="--param"
    )
    start: Mapping[str, float] = key({}, "A starting value.", "NAME=VALUE")
    bounds: Mapping[str, Sequence[Limit | None]] = key(
        {}, "A parameter's limits. An open end is inf, or empty.", "NAME=LOW:HIGH", option="--bound"
    )
    state: str | None = key(None, "The formula is then this state's rate of change.", "N")
    initial: str | None = key(None, "The column of the state's initial value.", "COLUMN")
    duration: float | str | None = key(None, "The time that it runs: a number or a column.", "T")
    replicates: Path = key((), "Columns that mark a patch, whose rows are averaged.", "A/B")
    round_counts: bool = key(False, "Round counts that are not whole.")
    staged: bool = key(False, "Add the earlier fits to this one's model.", option="--after")
    simex: SimexKeys | None = key(None, "Correct for a predictor's error by SIMEX.")
    calibrate: CalibrateKeys | None = key(None, "Correct for it by regression calibration.")

    def __attrs_post_init__(self) -> None:
        if self.simex and self.calibrate:
            raise InputError("A fit takes simex or calibrate, not both.")


@attrs.frozen(kw_only=True, eq=False)
class VariationSection(EstimateSection):
    """How inputs vary: from a table, or as stated. Separate entries are taken to be independent."""

    heading = "[variation]"

    columns: Mapping[str, str] = key(
        {}, "The column, or formula of columns, for an input.", "NAME=COLUMN", option="--column"
    )
    choices: Mapping[str, str] = key(
        {}, "Like columns, but those that the formula does not use are left out.", option=None
    )
    weight: str | None = key(
        None, "Patch areas or other weights, if the rows are patches.", "COLUMN"
    )
    known: bool = key(False, "The rows are the whole population, so they add no uncertainty.")
    nest: Path = key((), "Label columns, outermost first.", "A/B/C")
    occasion: str | None = key(
        None, "A label crossed with the nest, such as the year of each visit.", "COLUMN"
    )
    strata: str | None = key(None, "The strata, each of which has its own mean.", "COLUMN")
    areas: Mapping[str, float] = key(
        {}, "A stratum's weight. By default, its number of units.", "LABEL=AREA", option="--area"
    )
    adjust: Sequence[str] | Mapping[str, str | float] = key(
        (), "What changes only the observation, and where to average.", "COLUMN[=AT]"
    )
    method: Literal["reml", "anova", "sample"] | None = key(
        None, "How components are estimated. With sample, the rows are the patches."
    )
    transform: ByName = key(None, "log, log1p or sqrt; not for counts.", "[X=]KIND")
    error: ByName = key(None, "poisson or negbin for counts; binomial for hits.", "[X=]KIND")
    trials: float | str | None = key(None, "For binomial errors: out of how many.", "COLUMN|N")
    se: Mapping[str, str] = key(
        {},
        "The standard errors of an input whose rows are estimates.",
        "X=COLUMN",
        option="--row-se",
    )
    effort: str | None = key(None, "The area, volume or time behind each count.", "COLUMN")
    position: Sequence[str] = key((), "Where or when each row is, for autocorrelation.", "COLUMN")
    acts_at: ByName = key(
        None, "The level at which the nonlinearity acts; residual for rows.", "[PROCESS=]LEVEL"
    )
    distribution: ByName = key(
        None, "gamma, lognormal, normal, poisson, negbin, two-point or empirical.", "[X=]KIND"
    )
    measured: Sequence[Sequence[str]] = key(
        (), "A process or formula and its partner, whose covariance is measured.", "F,X"
    )
    means: Swept = key(
        {}, "A spatial mean or its formula, in place of a table.", "X=1", option="--mean"
    )
    variances: Swept = key({}, "With means: a spatial variance.", "X=2", option="--var")
    covariances: Swept = key({}, "With means: a spatial covariance.", "X,Y=0.5", option="--cov")
    components: Mapping[str, Mapping[str, float]] = key(
        {}, "With means: variances and covariances by level.", option=None
    )
    over: Over | None = key(None, "What it varies over, where patches are simulated.", option=None)
    order: Order | None = key(None, "Whether years are drawn, or played as recorded.", option=None)


@attrs.frozen(kw_only=True, eq=False)
class StudyDocument(Section):
    """A whole study file."""

    title: str = key("", "The report's title.")
    model: ModelSection = attrs.field(factory=ModelSection)
    data: Mapping[str, DataSection] = attrs.field(factory=dict)
    fit: Sequence[FitSection] = ()
    variation: Sequence[VariationSection] = ()
    estimate: Sequence[EstimateSection] = ()
    averaging: Averaging = attrs.field(factory=Averaging)
    dynamics: Dynamics | None = None
    curve: Curve | None = None
    simulation: Simulation | None = None
    coexistence: Coexistence | None = None


SECTIONS: dict[str, type[Section]] = {
    "model": ModelSection,
    "data": DataSection,
    "fit": FitSection,
    "variation": VariationSection,
    "estimate": EstimateSection,
    **{kind.heading: kind for kind in (Averaging, Dynamics, Curve, Simulation, Coexistence)},
}

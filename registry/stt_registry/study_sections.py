"""The sections that every study file has. Plugins add keys to them, and add the questions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd

from stt_core.errors import InputError
from stt_core.quantities import Order, Over, Role, Time
from stt_core.sections import Section, key

STUDY_FORMAT = 1
STEP_KEYS = ("name", "data", "where", "known", "over", "order")
"""The keys that belong to a step, whatever its estimator."""

Where = Mapping[str, str | int | float | bool | Sequence[str | int | float | bool]]
"""The value, or list of values, that each column must have for a row to be used."""
Formulas = str | Mapping[str, str]
"""One formula, or one for each process."""
ByName = str | Mapping[str, str] | None
"""One choice for all, or one for each name."""
Levels = str | Sequence[str]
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
    states: Mapping[str, Formulas] = key(
        {}, "Several states, each with its formulas. They need a time.", option=None
    )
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
    draws: Sequence[str | pd.DataFrame] = key(
        (),
        "Joint draws of parameters, such as a posterior: a table, or one for each chain.",
        "TABLE",
    )
    roles: Mapping[str, Role] = key(
        {}, "For comparisons: density, environment or competition.", "X=ROLE", option="--role"
    )
    units: str | None = key(None, "The units of the output.", "TEXT", option="--output-units")

    def __attrs_post_init__(self) -> None:
        definitions = list(self.given(["name", "formula", "states"]))
        if len(definitions) > 1:
            raise InputError(f"[model] takes a {definitions[0]} or a {definitions[1]}, not both.")
        has_formulas = "formula" in definitions or "states" in definitions
        if self.derived and not has_formulas:
            raise InputError("derived goes with [model]'s formula or states.")
        if self.index and "name" in definitions:
            raise InputError("index goes with formulas. A registered model has its own.")
        if self.states and not self.time:
            raise InputError('states need time = "discrete" or "continuous".')
        if self.states and self.state:
            raise InputError("states names every state already, so leave out state.")


@attrs.frozen(kw_only=True, eq=False)
class DataSection(Section):
    """A table, or a raster of patches, under a name of your choice."""

    heading = "data.NAME"

    file: str = key("", "Its path, relative to the study file.", option=None)
    units: Levels = key((), "The columns that mark independent units. By default, rows.", "A/B")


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
class FitSection(EstimateSection):
    """A fit of parameters. The final model is the sum of each fit's best candidate."""

    heading = "[fit]"

    staged: bool = key(False, "Add the earlier fits to this one's model.", option="--after")


@attrs.frozen(kw_only=True, eq=False)
class VariationSection(EstimateSection):
    """How inputs vary: from a table, or as stated. Separate entries are taken to be independent."""

    heading = "[variation]"

    columns: Mapping[str, str] = key(
        {}, "The column, or formula of columns, for an input.", "NAME=COLUMN", option="--column"
    )
    weight: str | None = key(
        None, "Patch areas or other weights, if the rows are patches.", "COLUMN"
    )
    known: bool = key(False, "The rows are the whole population, so they add no uncertainty.")
    method: Literal["sample"] | None = key(None, "With sample, the rows are the patches.")
    position: Sequence[str] = key((), "Where or when each row is, for autocorrelation.", "COLUMN")
    acts_at: ByName = key(
        None, "The level at which the nonlinearity acts; residual for rows.", "[PROCESS=]LEVEL"
    )
    distribution: ByName = key(
        None,
        "gamma, lognormal, normal, beta, uniform, poisson, negbin, two-point or empirical.",
        "[X=]KIND",
    )
    means: Swept = key(
        {}, "A spatial mean or its formula, in place of a table.", "X=1", option="--mean"
    )
    variances: Swept = key({}, "With means: a spatial variance.", "X=2", option="--var")
    covariances: Swept = key({}, "With means: a spatial covariance.", "X,Y=0.5", option="--cov")
    components: Mapping[str, Mapping[str, float | str]] = key(
        {}, "With means: variances and covariances, or their formulas, by level.", option=None
    )
    over: Over | None = key(None, "What it varies over, where patches are simulated.", option=None)
    order: Order | None = key(None, "Whether years are drawn, or played as recorded.", option=None)

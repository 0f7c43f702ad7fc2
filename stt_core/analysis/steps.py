"""The steps of an analysis, and the units in which their tables are resampled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.errors import InputError
from stt_core.estimation.components.spatial import nested_variation
from stt_core.estimation.resampling import Estimate, Numbers, Repeatable
from stt_core.interfaces import Estimator, LocalModel, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.result import record
from stt_core.tables.columns import (
    Codes,
    as_table,
    column_named,
    filter_rows,
    labels_in,
    nest_codes,
    source_of,
    split_path,
)


@attrs.frozen(eq=False)
class Step:
    """An estimator and its table. Steps with the same table are resampled together.

    Attributes:
        name: What the step's own result is called.
        where: Use only rows with these values, as ``{"grazers": "excluded"}``.
        staged: Add the fits before this one to its model, with their parameters fixed.
        units: The columns (``"stream/site"``) that mark independent units. By default, the
            outermost level of the design, or else rows.
    """

    estimator: Estimator
    table: pd.DataFrame = attrs.field(converter=as_table, repr=False)
    name: str = attrs.field(default="", kw_only=True)
    where: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)
    staged: bool = attrs.field(default=False, kw_only=True)
    units: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=split_path)

    @property
    def repeatable(self) -> Repeatable:
        """The estimator, able to work on batches of resamples."""
        estimator = self.estimator
        return estimator if isinstance(estimator, Repeatable) else _OneByOne(estimator, self.units)

    def rows(self) -> tuple[pd.DataFrame, Codes]:
        """The rows that the step uses, and their positions in its table."""
        numbered = filter_rows(self.table.reset_index(drop=True), self.where)
        part = self.table.iloc[numbered.index]
        part.attrs = numbered.attrs
        return part, numbered.index.to_numpy()


def _unit_codes(table: pd.DataFrame, units: Sequence[str]) -> Codes:
    """Each row's unit; -1 if it lacks a label."""
    if not units:
        return np.arange(len(table))
    codes, lacking = np.zeros(len(table), np.intp), np.zeros(len(table), bool)
    for name in units:
        labels = labels_in(table, name)[0]
        codes, lacking = nest_codes(codes, labels + 1), lacking | (labels < 0)
    return np.where(lacking, -1, codes)


@attrs.frozen(eq=False)
class Design:
    """A table's independent units: each row's number, from 0 to ``count``, or -1 if unused."""

    units: tuple[str, ...]
    codes: Codes
    count: int
    source: str

    @classmethod
    def of(cls, steps: Sequence[Step]) -> Design:
        """For steps that share a table."""
        table, source = steps[0].table, source_of(steps[0].table)
        stated = {step.units for step in steps if step.units}
        if len(stated) > 1:
            raise InputError(f"{source} is given different units in different steps. Choose one.")
        natural = [step.repeatable.units for step in steps]
        units = stated.pop() if stated else min(natural, key=lambda u: _unit_codes(table, u).max())
        # An inner level's labels may repeat within its parents, which then belong to its name.
        owns = [step.repeatable.within(units).units for step in steps]
        units = max([units, *(own for own in owns if own[-1:] == units[-1:])], key=len)
        codes = _unit_codes(table, units)
        for own in owns:
            inner = _unit_codes(table, own)
            known = (inner >= 0) & (codes >= 0)
            if np.unique(inner[known]).size != np.unique(nest_codes(inner, codes + 1)[known]).size:
                raise InputError(
                    f"{source}: each {own[-1]} must lie within one unit of resampling "
                    f"({'/'.join(units) or 'rows'}). Set units to an outer level."
                )
        codes = np.where(codes < 0, codes.max() + 1 + np.arange(len(codes)), codes)
        used = np.unique(np.concatenate([step.rows()[1] for step in steps]))
        labels, renumbered = np.unique(codes[used], return_inverse=True)
        codes = np.full(len(table), -1)
        codes[used] = renumbered
        if len(labels) < 3:
            raise InputError(
                f"{source} has {len(labels)} {units[-1] if units else 'row'} unit(s), too few to "
                "resample. Set units to an inner level, or ask for no intervals."
            )
        return cls(units, codes, len(labels), source)

    @property
    def unit(self) -> str:
        """What one unit is called."""
        return self.units[-1] if self.units else "row"


@attrs.frozen
class _OneByOne(Repeatable):
    """Any plugin's estimator, repeated by building each resample as a table."""

    estimator: Estimator
    stated: tuple[str, ...]

    def run(self, table: pd.DataFrame, model: LocalModel | None) -> Estimate:
        result = self.estimator.estimate(table)
        if result.attrs.get("layout") not in ("fit", "components"):
            raise InputError(
                f"{type(self.estimator).__name__} gives neither a fit nor components, so it cannot "
                "be a step of a decomposition."
            )
        return _Outside(result, _numbers(result), None, self, table)


def _numbers(result: xr.Dataset) -> Numbers:
    if result.attrs["layout"] == "fit":
        best = result.sel(model=result.aic.idxmin()) if "model" in result.dims else result
        found = best.estimate.dropna("parameter")
        return dict(zip(map(str, found.parameter.values), found.values, strict=True))
    means = np.atleast_1d(result["mean"].values)
    if "covariance" in result:
        return {"mean": means, "covariance": result.covariance.transpose("level", ...).values}
    variances = result.variance.transpose("level", ...).values.reshape(-1, means.size, 1)
    return {"mean": means, "covariance": variances * np.eye(means.size)}


@attrs.frozen(eq=False)
class _Outside(Estimate):
    result: xr.Dataset
    numbers: Numbers
    model: LocalModel | None
    owner: _OneByOne
    table: pd.DataFrame

    def again(self, counts: Array, parameters: Values, generator: np.random.Generator) -> Numbers:
        batch = {k: np.full((len(counts), *np.shape(v)), np.nan) for k, v in self.numbers.items()}
        for member, row in enumerate(counts.astype(int)):
            table = self.table.iloc[np.repeat(np.arange(len(row)), row)].copy()
            if self.owner.stated:  # Two copies of a unit must count as two units.
                column = column_named(table, self.owner.stated[-1])
                copies = np.concatenate([np.arange(count) for count in row])
                table[column] = [f"{a}#{b}" for a, b in zip(table[column], copies, strict=True)]
            try:
                found = _numbers(self.owner.estimator.estimate(table))
            except InputError:
                continue
            for key in batch.keys() & found.keys():
                batch[key][member] = found[key]
        return batch

    def variation(self, numbers: Numbers) -> SpatialVariation | None:
        if self.result.attrs["layout"] == "fit":
            return None
        inputs = record(self.result, "inputs")
        names = self.result["variable"].values if "variable" in self.result.dims else None
        if names is None and len(inputs.get("columns", ())) != 1:
            raise InputError("A components result must name its input, in a variable dimension.")
        return nested_variation(
            list(map(str, inputs["columns"] if names is None else names)),
            list(map(str, self.result.level.values)),
            numbers["mean"],
            numbers["covariance"],
            inputs.get("acts_at"),
            None,
        )

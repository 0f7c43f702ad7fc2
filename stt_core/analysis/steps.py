"""A step of an analysis, and what it found."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core.errors import InputError
from stt_core.estimation.readback import ReadBack, read_back
from stt_core.interfaces import Estimator, Finding, LocalModel, Numbers
from stt_core.quantities import Array, Values
from stt_core.tables.columns import (
    Codes,
    as_table,
    column_named,
    filter_rows,
    select,
    split_path,
    unit_codes,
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
    def repeatable(self) -> Estimator:
        """The estimator. Any estimator can be repeated on resamples."""
        return self.estimator

    def rows(self) -> tuple[pd.DataFrame, Codes]:
        """The rows that the step uses, and their positions in its table."""
        numbered = filter_rows(self.table.reset_index(drop=True), self.where)
        positions = numbered.index.to_numpy()
        part = self.table.iloc[positions]
        part.attrs = numbered.attrs
        if self.units and (unit_codes(part, self.units) < 0).any():
            labelled = select(part, {}, self.units)
            part, positions = part.iloc[labelled.positions], positions[labelled.positions]
            part.attrs = {**part.attrs, "notes": labelled.notes, "rows_left_out": labelled.left_out}
        return part, positions


@attrs.frozen(eq=False)
class Stage:
    """A step that has been run.

    Attributes:
        model: The model that the estimator was given, if any.
        table: Which table it is on. Stages with the same number share their resamples.
        rows, positions: The rows that it used, and their positions in that table.
    """

    step: Step
    finding: Finding
    is_fit: bool
    model: LocalModel | None
    table: int
    rows: pd.DataFrame
    positions: Codes

    @classmethod
    def run(cls, step: Step, model: LocalModel | None, table: int) -> Stage:
        """Run a step. A finding with no numbers of its own is read from its result."""
        rows, positions = step.rows()
        finding = step.estimator.find(rows, model)
        if finding.numbers is None:
            finding = read_back(finding.result, type(step.estimator).__name__)
        is_fit = finding.variation(numbers_of(finding)) is None
        return cls(step, finding, is_fit, model, table, rows, positions)

    @property
    def refits_in_batches(self) -> bool:
        """Whether the finding has its own quick way with resamples."""
        return self.finding.can_refit

    def refit(
        self, counts: Array, units: tuple[str, ...], generator: np.random.Generator, earlier: Values
    ) -> Numbers | None:
        """The numbers for each resample, given how often it draws each row of the whole table.

        Without a quick way, there must be only one resample. ``None`` says that it failed.
        """
        counts, earlier = counts[:, self.positions], earlier if self.model else {}
        if self.refits_in_batches:
            return self.finding.refit(counts, generator, earlier)
        table = _resampled(
            self.rows, counts[0].astype(int), {*units[-1:], *self.finding.units[-1:]}
        )
        try:
            numbers = self._numbers_on(table, {name: value[0] for name, value in earlier.items()})
        except InputError:
            return None
        if numbers.keys() != numbers_of(self.finding).keys():
            return None
        return {name: np.asarray(value, dtype=float)[None] for name, value in numbers.items()}

    def _numbers_on(self, table: pd.DataFrame, earlier: Values) -> Numbers:
        model = self.model
        if model:
            model = model.with_parameters({k: v for k, v in earlier.items() if k in model.inputs})
        again = self.step.estimator.find(table, model)
        if isinstance(self.finding, ReadBack):
            return self.finding.numbers_in(again.result)
        return numbers_of(again)


def numbers_of(finding: Finding) -> Numbers:
    """The numbers of a finding that is known to have them."""
    assert finding.numbers is not None
    return finding.numbers


def _resampled(rows: pd.DataFrame, counts: Codes, unit_columns: set[str]) -> pd.DataFrame:
    """The table that a resample stands for. Two copies of a unit count as two units."""
    table = rows.iloc[np.repeat(np.arange(len(rows)), counts)].copy()
    copies = np.concatenate([np.arange(count) for count in counts])
    for column in {column_named(table, name) for name in unit_columns}:
        table[column] = [
            label if pd.isna(label) else f"{label}#{copy}"
            for label, copy in zip(table[column], copies, strict=True)
        ]
    return table

"""A step of an analysis, and what it found."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core.columns.arrays import Codes, unit_codes
from stt_core.columns.filtering import filter_rows
from stt_core.columns.lookup import as_table, require_column, split_levels
from stt_core.columns.provenance import provenance_of, set_record
from stt_core.columns.usable_rows import select_columns
from stt_core.errors import InputError
from stt_core.interfaces.estimator import Declaration, Estimator, Finding, Numbers
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.layouts import layout_of
from stt_core.quantities import Array, Order, Over, Values, one_of


@attrs.frozen(eq=False)
class Step:
    """An estimator and its table. Steps with the same table are resampled together.

    Attributes:
        name: What the step's own result is called.
        where: Use only rows with these values, as ``{"grazers": "excluded"}``.
        staged: Add the fits before this one to its model, with their parameters fixed.
        units: The columns (``"stream/site"``) that mark independent units. By default, the
            outermost level of the design, or else rows.
        known: Whether the rows are the whole population or a designed profile, so that the step
            adds no uncertainty to intervals.
        over, order: How simulations take the variation that it estimates; see ``simulate``.
    """

    estimator: Estimator
    table: pd.DataFrame = attrs.field(converter=as_table, repr=False)
    name: str = attrs.field(default="", kw_only=True)
    where: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)
    staged: bool = attrs.field(default=False, kw_only=True)
    units: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=split_levels)
    known: bool = attrs.field(default=False, kw_only=True)
    over: Over | None = attrs.field(default=None, kw_only=True, validator=one_of("over", Over))
    order: Order | None = attrs.field(default=None, kw_only=True, validator=one_of("order", Order))

    @property
    def repeatable(self) -> Estimator:
        """The estimator. Any estimator can be repeated on resamples."""
        return self.estimator

    def rows(self) -> tuple[pd.DataFrame, Codes]:
        """Return the rows that the step uses, and their positions in its table."""
        numbered = filter_rows(self.table.reset_index(drop=True), self.where)
        positions = numbered.index.to_numpy()
        part = self.table.iloc[positions]
        part.attrs = numbered.attrs
        if self.units and (unit_codes(part, self.units) < 0).any():
            labelled = select_columns(part, {}, self.units)
            part = part.iloc[labelled.positions]
            positions = positions[labelled.positions]
            provenance = provenance_of(part)._replace(
                warnings=labelled.notes, rows_left_out=labelled.left_out
            )
            set_record(part, provenance)
        return part, positions


@attrs.frozen(eq=False)
class FittedStep:
    """A step that has been run.

    Attributes:
        variation: What it estimates, or ``None`` if it is a fit of parameters.
        model: The model that the estimator was given, if any.
        table: Which table it is on. Steps with the same number share their resamples.
        rows, positions: The rows that it used, and their positions in that table.
    """

    step: Step
    finding: Finding
    variation: SpatialVariation | None
    model: LocalModel | None
    table: int
    rows: pd.DataFrame
    positions: Codes

    @classmethod
    def run(cls, step: Step, model: LocalModel | None, table: int) -> FittedStep:
        """Run a step."""
        rows = step.rows()
        return cls.of(step, step.estimator.find(rows[0], model), model, table, rows)

    @classmethod
    def of(
        cls,
        step: Step,
        finding: Finding,
        model: LocalModel | None,
        table: int,
        rows: tuple[pd.DataFrame, Codes],
    ) -> FittedStep:
        """Take in a step's finding. One with no numbers of its own is read from its result."""
        if finding.numbers is None:
            read = layout_of(finding.result).finding
            if read is None:
                raise InputError(
                    f"{type(step.estimator).__name__} gives neither parameters nor variation, so "
                    "it cannot be a step of a decomposition."
                )
            finding = read(finding.result)
        variation = finding.variation(numbers_of(finding))
        if variation is None and (step.over or step.order):
            raise InputError("over and order are for variation, and this step fits parameters.")
        return cls(step, finding, variation, model, table, *rows)

    @property
    def is_fit(self) -> bool:
        """Whether its numbers are the model's parameters."""
        return self.variation is None

    @property
    def selection(self) -> set[int]:
        """A checksum of each condition that selected its rows, whether by ``where`` or ``by``."""
        return {zlib.crc32(str(one).encode()) for one in provenance_of(self.rows).where.items()}

    @cached_property
    def declared(self) -> Declaration:
        """What the finding says about itself."""
        declared = self.finding.declaration()
        if declared:
            return declared
        read = layout_of(self.finding.result).declaration
        return read(self.finding) if read else Declaration()

    def depends_on(self, parameters: Values) -> dict[str, Any]:
        """Pick those of some parameters that this step's estimates may rest on."""
        held = self.declared.fixed if self.is_fit else {}
        return {name: value for name, value in parameters.items() if self.model or name in held}

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        """Ask the finding for its own draws."""
        drawn = self.finding.draw(count, generator, self.depends_on(earlier))
        numbers = {name: np.asarray(value, dtype=float) for name, value in drawn.items()}
        if any(array.shape[:1] != (count,) for array in numbers.values()):
            raise InputError(
                f"The draws of {type(self.finding).__name__} must each have a first axis of the "
                "length that is asked for."
            )
        return numbers

    def refit(
        self, counts: Array, units: tuple[str, ...], generator: np.random.Generator, earlier: Values
    ) -> Numbers:
        """Estimate the numbers on each resample, given how often it holds each row of the table.

        They are NaN where that fails. Numbers whose shape differs among resamples, such as the
        means of the units, come as arrays of objects.
        """
        counts = counts[:, self.positions]
        earlier = self.depends_on(earlier)
        if self.finding.can_refit:
            return self.finding.refit(counts, generator, earlier)
        columns = {*units[-1:], *self.finding.units[-1:]}
        estimates = numbers_of(self.finding)
        failed = {name: np.asarray(v) * np.nan for name, v in estimates.items()}
        found = []
        for at, times in enumerate(counts.astype(int)):
            table = _resampled(self.rows, times, columns)
            try:
                numbers = self._numbers_on(table, {name: v[at] for name, v in earlier.items()})
            except InputError:
                numbers = failed
            found.append(numbers if numbers.keys() == estimates.keys() else failed)
        return {name: _stacked([numbers[name] for numbers in found]) for name in estimates}

    def _numbers_on(self, table: pd.DataFrame, earlier: Values) -> Numbers:
        model = self.model
        if model:
            model = model.with_parameters({k: v for k, v in earlier.items() if k in model.inputs})
        return self.finding.numbers_from(self.step.estimator.find(table, model))


def numbers_of(finding: Finding) -> Numbers:
    """Give the numbers of a finding that is known to have them."""
    assert finding.numbers is not None
    return finding.numbers


def _stacked(values: Sequence[Any]) -> Any:
    arrays = [np.asarray(value, dtype=float) for value in values]
    if len({array.shape for array in arrays}) == 1:
        return np.array(arrays)
    return np.fromiter(arrays, object, len(arrays))


def _resampled(rows: pd.DataFrame, counts: Codes, unit_columns: set[str]) -> pd.DataFrame:
    """Return the table that a resample stands for. Two copies of a unit count as two units."""
    table = rows.iloc[np.repeat(np.arange(len(rows)), counts)].copy()
    copies = np.concatenate([np.arange(count) for count in counts])
    for column in {require_column(table, name) for name in unit_columns}:
        table[column] = [
            label if pd.isna(label) else f"{label}#{copy}"
            for label, copy in zip(table[column], copies, strict=True)
        ]
    return table

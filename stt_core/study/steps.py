"""One step of an analysis: an estimator with its table, before it is run and after.

``assembly.py`` runs a study's steps in turn, and each gives a ``FittedStep``. For intervals,
``sampler.py`` comes back to that for other values of its numbers: from ``draw``, if its finding
can make draws of its own, and else from ``refit``, on resamples of its table.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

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


class SelectedRows(NamedTuple):
    """The rows that a step uses, as a table, and their positions in the step's whole table."""

    table: pd.DataFrame
    positions: Codes


@attrs.frozen(eq=False)
class Step:
    """An estimator and its table. Steps with the same table are resampled together.

    Attributes:
        estimator: What fits parameters to the table, or estimates variation from it.
        table: A DataFrame, or arrays by name.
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

    def rows(self) -> SelectedRows:
        """Select the rows that meet ``where``, and that have a label in each of ``units``.

        Returns:
            A pair: those rows as a ``table``, and their ``positions`` in the step's whole table.
        """
        numbered = filter_rows(self.table.reset_index(drop=True), self.where)
        positions = numbered.index.to_numpy()
        rows = self.table.iloc[positions]
        rows.attrs = numbered.attrs
        lacks_labels = self.units and (unit_codes(rows, self.units) < 0).any()
        if lacks_labels:
            labelled = select_columns(rows, {}, self.units)
            rows = rows.iloc[labelled.positions]
            positions = positions[labelled.positions]
            provenance = provenance_of(rows)._replace(
                warnings=labelled.notes, rows_left_out=labelled.left_out
            )
            set_record(rows, provenance)
        return SelectedRows(rows, positions)


@attrs.frozen(eq=False)
class FittedStep:
    """A step that has been run.

    Attributes:
        step: The step as it was given.
        finding: What its estimator found.
        variation: What it estimates, or ``None`` if it is a fit of parameters.
        model: The model that the estimator was given, if any.
        table: The ``table_number``, and not the table itself.
        rows, positions: The rows that it used, and their positions in the step's table.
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
        """Run a step's estimator on its rows. ``table`` is the number to give its table."""
        rows = step.rows()
        finding = step.estimator.find(rows.table, model)
        return cls.of(step, finding, model, table, rows)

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
            read_finding = layout_of(finding.result).finding
            if read_finding is None:
                raise InputError(
                    f"{type(step.estimator).__name__} gives neither parameters nor variation, so "
                    "it cannot be a step of a decomposition."
                )
            finding = read_finding(finding.result)
        variation = finding.variation(numbers_of(finding))
        if variation is None and (step.over or step.order):
            raise InputError("over and order are for variation, and this step fits parameters.")
        used_rows, positions = rows
        return cls(step, finding, variation, model, table, used_rows, positions)

    @property
    def table_number(self) -> int:
        """Which table it is on. Steps with the same number share their resamples."""
        return self.table

    @property
    def is_fit(self) -> bool:
        """Whether its numbers are the model's parameters."""
        return self.variation is None

    @property
    def selection(self) -> set[int]:
        """A checksum of each condition that selected its rows, whether by ``where`` or ``by``."""
        conditions = provenance_of(self.rows).where.items()
        return {zlib.crc32(str(condition).encode()) for condition in conditions}

    @cached_property
    def declared(self) -> Declaration:
        """What the finding says about itself, or else what its result's layout says."""
        declaration = self.finding.declaration()
        if declaration:
            return declaration
        read_declaration = layout_of(self.finding.result).declaration
        if read_declaration:
            return read_declaration(self.finding)
        return Declaration()

    def depends_on(self, parameters: Values) -> dict[str, Any]:
        """Pick those of some parameters that this step's estimates may rest on.

        That is all of them if it was given a model, and else any that a fit held fixed.
        """
        held = self.declared.fixed if self.is_fit else {}
        return {name: value for name, value in parameters.items() if self.model or name in held}

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        """Ask the finding for ``count`` draws of its own.

        ``earlier`` has the same draws of the parameters that come before this step.
        """
        draws = self.finding.draw(count, generator, self.depends_on(earlier))
        numbers = {name: np.asarray(value, dtype=float) for name, value in draws.items()}
        if any(array.shape[:1] != (count,) for array in numbers.values()):
            raise InputError(
                f"The draws of {type(self.finding).__name__} must each have a first axis of the "
                "length that is asked for."
            )
        return numbers

    def refit(
        self, counts: Array, units: tuple[str, ...], generator: np.random.Generator, earlier: Values
    ) -> Numbers:
        """Estimate the numbers again on each resample.

        Args:
            counts: How often each resample holds each row of the step's table (resample, row).
            units: The columns that mark the units which were resampled.
            generator: For anything random in the estimate.
            earlier: The same draws of the parameters that come before this step.

        Returns:
            Each number with a first axis for the resamples, and NaN where the estimate failed.
            Numbers whose shape differs among resamples, such as the means of the units, come as
            arrays of objects.
        """
        counts = counts[:, self.positions]
        earlier = self.depends_on(earlier)
        if self.finding.can_refit:
            return self.finding.refit(counts, generator, earlier)
        return self._refit_table_by_table(counts, units, earlier)

    def _refit_table_by_table(
        self, counts: Array, units: tuple[str, ...], earlier: Values
    ) -> Numbers:
        """Write each resample out as a table, and run the estimator on that."""
        innermost_units = {*units[-1:], *self.finding.units[-1:]}
        estimates = numbers_of(self.finding)
        failure = {name: np.asarray(value) * np.nan for name, value in estimates.items()}
        refits = []
        for resample, row_counts in enumerate(counts.astype(int)):
            table = _resampled_table(self.rows, row_counts, innermost_units)
            parameters = {name: draws[resample] for name, draws in earlier.items()}
            try:
                numbers = self._numbers_on(table, parameters)
            except InputError:
                numbers = failure
            if numbers.keys() != estimates.keys():
                numbers = failure
            refits.append(numbers)
        return {name: _stack([numbers[name] for numbers in refits]) for name in estimates}

    def _numbers_on(self, table: pd.DataFrame, parameters: Values) -> Numbers:
        """Run the estimator on another table, with these parameters in its model."""
        model = self.model
        if model:
            inputs = {name: value for name, value in parameters.items() if name in model.inputs}
            model = model.with_parameters(inputs)
        finding = self.step.estimator.find(table, model)
        return self.finding.numbers_from(finding)


def numbers_of(finding: Finding) -> Numbers:
    """Return the numbers of a finding that is known to have them."""
    assert finding.numbers is not None
    return finding.numbers


def table_number_for(step: Step, earlier: Sequence[FittedStep]) -> int:
    """Return the number of an earlier step's table if it is the same, and else a new number."""
    for fitted in earlier:
        if fitted.step.table.equals(step.table):
            return fitted.table_number
    return len(earlier)


def fitted_models(steps: Sequence[FittedStep]) -> list[LocalModel]:
    """List the fitted models that add up to the whole."""
    models: list[LocalModel] = []
    for fitted in steps:
        if not fitted.is_fit:
            continue
        model = fitted.finding.model
        if not model:
            continue
        if fitted.step.staged:
            models.clear()  # A staged fit already holds those before it.
        models.append(model)
    return models


def _resampled_table(rows: pd.DataFrame, counts: Codes, unit_columns: set[str]) -> pd.DataFrame:
    """Return the table that a resample stands for. Two copies of a unit count as two units."""
    positions = np.repeat(np.arange(len(rows)), counts)
    table = rows.iloc[positions].copy()
    copy_numbers = np.concatenate([np.arange(count) for count in counts])
    for column in {require_column(table, name) for name in unit_columns}:
        table[column] = [
            label if pd.isna(label) else f"{label}#{copy_number}"
            for label, copy_number in zip(table[column], copy_numbers, strict=True)
        ]
    return table


def _stack(values: Sequence[Any]) -> Any:
    """Stack arrays along a new first axis; as an array of objects, if their shapes differ."""
    arrays = [np.asarray(value, dtype=float) for value in values]
    shapes = {array.shape for array in arrays}
    if len(shapes) == 1:
        return np.array(arrays)
    return np.fromiter(arrays, object, len(arrays))

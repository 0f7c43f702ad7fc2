"""A survey's fixed effects: a mean for each stratum, and what changes only the observation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import (
    Codes,
    Columns,
    Provenance,
    label_codes,
    numeric_column,
    provenance_of,
    record_of,
    require_column,
    set_record,
)
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import require_known, unknown_name
from stt_methods.tables.dates import dates_in
from stt_methods.tables.records import Reading

Reference = str | float | None
"""The label or number at which averages are taken. ``None`` is the first label, or the mean."""

_LEAST_NUMERIC_SHARE = 0.8  # Of a column's distinct cells, for it to be read as numbers.


class Covariate(NamedTuple):
    """One column of the design matrix.

    Attributes:
        name: What results call its effect.
        values: One for each row. They are 0 at the reference.
        unit: What the values were divided by, so that the effect can be put back in their units.
    """

    name: str
    values: Array
    unit: float = 1.0


class Strata(NamedTuple):
    """A survey's strata, in the order in which the table first has them.

    Attributes:
        labels: Their names.
        sizes: Their areas, or else their numbers of outermost units.
        covariates: An indicator for each stratum but the first.
        codes: Each row's stratum.
        warnings: About any stratum that has an area but no rows.
    """

    labels: list[str]
    sizes: Array
    covariates: list[Covariate]
    codes: Codes
    warnings: Sequence[str] = ()

    @property
    def shares(self) -> Array:
        """Each stratum's share of the area."""
        return np.asarray(self.sizes / self.sizes.sum())

    @property
    def indicators(self) -> list[Covariate]:
        """The covariates for a table that has one row for each stratum."""
        all_but_first = np.eye(len(self.labels))[1:]
        return [
            covariate._replace(values=values)
            for covariate, values in zip(self.covariates, all_but_first, strict=True)
        ]


class Adjustment(NamedTuple):
    """The fixed effects of one column of ``adjust``.

    Attributes:
        covariates: A slope, or an indicator for each label but the reference.
        reference: The label or number at which averages are taken.
        explanation: A sentence that tells the user so.
    """

    covariates: list[Covariate]
    reference: str | float
    explanation: str


def strata_of(
    table: pd.DataFrame, data: Columns, column: str | None, areas: Mapping[str, float], units: Codes
) -> Strata:
    """Read the strata.

    Args:
        table: The survey.
        data: Its rows that are in use.
        column: The column of strata. With ``None``, the survey is one stratum.
        areas: Each stratum's area. With none, each counts by its number of outermost units.
        units: Each row's outermost unit.
    """
    if column is None:
        return Strata([""], np.ones(1), [], np.zeros(len(data), np.intp))
    codes, labels = _labels_in_order(table, data, column)
    if areas:
        warnings = _check_labels_of_areas(table, column, labels, areas)
        sizes = np.array([areas[label] for label in labels], dtype=float)
        if not (sizes.min() >= 0 and 0 < sizes.sum() < np.inf):
            raise InputError("areas must be 0 or more, and not all 0.")
    else:
        warnings = []
        _, first_rows = np.unique(units, return_index=True)
        sizes = np.bincount(codes[first_rows]).astype(float)
    covariates = _indicators(column, codes, labels, reference=labels[0])
    return Strata(labels, sizes, covariates, codes, warnings)


def _check_labels_of_areas(
    table: pd.DataFrame, column: str, labels: list[str], areas: Mapping[str, float]
) -> list[str]:
    """Raise InputError unless the areas match the strata, and return any warnings.

    A selection of rows may lack some of the strata that have areas.
    """
    selection = provenance_of(table).where
    if not selection:
        require_known(f"{column} in areas", areas, labels)
    warnings = []
    without_rows = [label for label in areas if label not in labels and areas[label]]
    if without_rows and str(require_column(table, column)) not in selection:
        names = ", ".join(without_rows)
        warnings.append(
            f"These rows have no {column} {names}, so the result is for the other strata alone."
        )
    for label in labels:
        if label not in areas:
            raise InputError(f"areas has none for {column} {label!r}. Give one for each.")
    return warnings


def adjustment(table: pd.DataFrame, data: Columns, column: str, reference: Reference) -> Adjustment:
    """Read one column of ``adjust``, as dates, as labels or as numbers.

    Args:
        table: The survey.
        data: Its rows that are in use.
        column: The column.
        reference: Where averages are taken. Text makes a column of numbers count as labels.
    """
    codes, labels = _labels_in_order(table, data, column)
    dates = dates_in(table, column)
    if dates is not None:
        return _adjustment_for_dates(table, data, column, dates, reference)
    if isinstance(reference, str) or not _holds_numbers(table, column, labels):
        return _adjustment_for_labels(table, column, codes, labels, reference)
    values = numeric_column(table, column)[data.positions]
    centre = values.mean() if reference is None else reference
    explanation = (
        f"{column} is taken as a number, and averages are for {centre:.4g}. If it holds labels, "
        f'name one in quotes, as in adjust = {{ {column} = "{labels[0]}" }}.'
    )
    return Adjustment(_slope(column, values, centre), float(centre), explanation)


def _adjustment_for_labels(
    table: pd.DataFrame, column: str, codes: Codes, labels: list[str], reference: Reference
) -> Adjustment:
    if reference is None:
        label = labels[0]
    elif isinstance(reference, str):
        label = reference
    else:
        label = f"{reference:.15g}"
    if label not in labels:
        if provenance_of(table).where:
            present = ", ".join(labels)
            raise InputError(
                f"Averages are for {column} {label}, and these rows have only "
                f"{present}. In adjust, name a label that every group has."
            )
        raise unknown_name(f"{column} in adjust", label, labels)
    covariates = _indicators(column, codes, labels, label)
    return Adjustment(covariates, label, f"Averages are for {column} {label}.")


def _adjustment_for_dates(
    table: pd.DataFrame, data: Columns, column: str, dates: pd.DatetimeIndex, reference: Reference
) -> Adjustment:
    days = dates.day_of_year.to_numpy(float)[data.positions]
    if isinstance(reference, str):
        # The reference is put after the column's own dates, so that it is read as they are.
        _, labels = label_codes(table, column)
        with_reference = pd.DataFrame({column: [*labels, reference]})
        set_record(with_reference, Provenance(source="In adjust"))
        set_record(with_reference, record_of(table, Reading))
        all_dates = dates_in(with_reference, column)
        reference = float(all_dates.day_of_year[-1])  # type: ignore[union-attr]
    centre = reference or days.mean()
    explanation = (
        f"{column} is taken as the day of the year, and averages are for day {centre:.0f}."
    )
    return Adjustment(_slope(column, days, centre), float(centre), explanation)


def _labels_in_order(table: pd.DataFrame, data: Columns, column: str) -> tuple[Codes, list[str]]:
    """Number the labels of the rows in use, in the order in which they first appear."""
    sorted_codes, sorted_labels = label_codes(table, column)
    codes, order = pd.factorize(sorted_codes[data.positions])
    return codes, [sorted_labels[index] for index in order]


def _holds_numbers(table: pd.DataFrame, column: str, labels: list[str]) -> bool:
    """Say whether a column is meant as numbers.

    A few cells that are not numbers are mistakes, which reading the numbers will name.
    """
    cells = table[require_column(table, column)]
    if isinstance(cells.dtype, pd.CategoricalDtype) or cells.dtype == bool:
        return False
    is_number = pd.to_numeric(pd.Series(labels), errors="coerce").notna()
    return bool(is_number.mean() > _LEAST_NUMERIC_SHARE)


def _indicators(column: str, codes: Codes, labels: list[str], reference: str) -> list[Covariate]:
    """Return a covariate of 0 and 1 for each label but the reference."""
    covariates = []
    for code, label in enumerate(labels):
        if label != reference:
            covariates.append(Covariate(f"{column}={label}", (codes == code).astype(float)))
    return covariates


def _slope(name: str, values: Array, centre: float) -> list[Covariate]:
    """Return the standardised covariate, or none if every value is at the centre."""
    if np.ptp(values):
        unit = values.std()
    elif np.isclose(values[0], centre):
        return []
    else:  # A constant that is not at the reference stays, to be refused as an unknown effect.
        unit = abs(values[0] - centre)
    if not unit:
        return []
    return [Covariate(name, (values - centre) / unit, unit)]

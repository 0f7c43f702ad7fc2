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


class Covariate(NamedTuple):
    """One column of the design, which is 0 at the reference. Its effect is per ``unit``."""

    name: str
    values: Array
    unit: float = 1.0


class Strata(NamedTuple):
    """The strata in the table's order, their areas, and each row's stratum."""

    labels: list[str]
    sizes: Array
    covariates: list[Covariate]
    codes: Codes
    warnings: Sequence[str] = ()

    @property
    def shares(self) -> Array:
        """Each one's share of the area."""
        return np.asarray(self.sizes / self.sizes.sum())

    @property
    def indicators(self) -> list[Covariate]:
        """The covariates for a table that has one row for each stratum."""
        each = np.eye(len(self.labels))[1:]
        return [one._replace(values=own) for one, own in zip(self.covariates, each, strict=True)]


class Adjustment(NamedTuple):
    """One column's covariates, where the averages are taken, and that in words."""

    covariates: list[Covariate]
    reference: str | float
    explanation: str


def _in_order(table: pd.DataFrame, data: Columns, column: str) -> tuple[Codes, list[str]]:
    """Number the labels of the rows in use, in the order in which they first appear."""
    codes, labels = label_codes(table, column)
    own, found = pd.factorize(codes[data.positions])
    return own, [labels[at] for at in found]


def _contrasts(column: str, codes: Codes, labels: list[str], reference: str) -> list[Covariate]:
    return [
        Covariate(f"{column}={label}", 1.0 * (codes == at))
        for at, label in enumerate(labels)
        if label != reference
    ]


def strata_of(
    table: pd.DataFrame, data: Columns, column: str | None, areas: Mapping[str, float], units: Codes
) -> Strata:
    """Read the strata. With no areas, each counts by its number of outermost ``units``."""
    if column is None:
        return Strata([""], np.ones(1), [], np.zeros(len(data), np.intp))
    codes, labels = _in_order(table, data, column)
    sizes = np.bincount(codes[np.unique(units, return_index=True)[1]]).astype(float)
    warnings = []
    if areas:
        selected = provenance_of(table).where
        if not selected:
            require_known(f"{column} in areas", areas, labels)
        lacking = [label for label in areas if label not in labels and areas[label]]
        if lacking and str(require_column(table, column)) not in selected:
            warnings.append(
                f"These rows have no {column} {', '.join(lacking)}, so the result is for the "
                "other strata alone."
            )
        absent = [label for label in labels if label not in areas]
        if absent:
            raise InputError(f"areas has none for {column} {absent[0]!r}. Give one for each.")
        sizes = np.array([areas[label] for label in labels], dtype=float)
        if not (sizes.min() >= 0 and 0 < sizes.sum() < np.inf):
            raise InputError("areas must be 0 or more, and not all 0.")
    covariates = _contrasts(column, codes, labels, labels[0])
    return Strata(labels, sizes, covariates, codes, warnings)


def adjustment(table: pd.DataFrame, data: Columns, column: str, reference: Reference) -> Adjustment:
    """Read one column of ``adjust``."""
    codes, labels = _in_order(table, data, column)
    dates = dates_in(table, column)
    if dates is not None:
        return _season(table, data, column, dates, reference)
    if isinstance(reference, str) or not _holds_numbers(table, column, labels):
        chosen = labels[0] if reference is None else reference
        chosen = chosen if isinstance(chosen, str) else f"{chosen:.15g}"
        if chosen not in labels and provenance_of(table).where:
            raise InputError(
                f"Averages are for {column} {chosen}, and these rows have only "
                f"{', '.join(labels)}. In adjust, name a label that every group has."
            )
        if chosen not in labels:
            raise unknown_name(f"{column} in adjust", chosen, labels)
        words = f"Averages are for {column} {chosen}."
        return Adjustment(_contrasts(column, codes, labels, chosen), chosen, words)
    values = numeric_column(table, column)[data.positions]
    centre = values.mean() if reference is None else reference
    words = (
        f"{column} is taken as a number, and averages are for {centre:.4g}. If it holds labels, "
        f'name one in quotes, as in adjust = {{ {column} = "{labels[0]}" }}.'
    )
    return Adjustment(_slope(column, values, centre), float(centre), words)


def _holds_numbers(table: pd.DataFrame, column: str, labels: list[str]) -> bool:
    """A few cells that are not numbers are mistakes, which reading the numbers will name."""
    cells = table[require_column(table, column)]
    if isinstance(cells.dtype, pd.CategoricalDtype) or cells.dtype == bool:
        return False
    return bool(pd.to_numeric(pd.Series(labels), errors="coerce").notna().mean() > 0.8)


def _slope(name: str, values: Array, centre: float) -> list[Covariate]:
    # A constant that is not at the reference stays, to be refused as an effect that is unknown.
    if np.ptp(values):
        sd = values.std()
    else:
        sd = abs(values[0] - centre) * ~np.isclose(values[0], centre)
    if sd:
        return [Covariate(name, (values - centre) / sd, sd)]
    return []


def _season(
    table: pd.DataFrame, data: Columns, column: str, dates: pd.DatetimeIndex, reference: Reference
) -> Adjustment:
    values = dates.day_of_year.to_numpy(float)[data.positions]
    if isinstance(reference, str):
        # Beside the others, it is read as they are.
        both = pd.DataFrame({column: [*label_codes(table, column)[1], reference]})
        set_record(both, Provenance(source="In adjust"))
        set_record(both, record_of(table, Reading))
        reference = float(dates_in(both, column).day_of_year[-1])  # type: ignore[union-attr]
    centre = reference or values.mean()
    words = f"{column} is taken as the day of the year, and averages are for day {centre:.0f}."
    return Adjustment(_slope(column, values, centre), float(centre), words)

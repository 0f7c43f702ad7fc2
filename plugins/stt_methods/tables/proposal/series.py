"""Recognising a logger's series in time, and proposing its variation."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import record_of, set_record
from stt_methods.tables.dates import DATE_ORDERS, dates_in
from stt_methods.tables.inspection.column_names import kind_from_name
from stt_methods.tables.proposal.common_keys import (
    DATA,
    VARIATION,
    propose_groups,
    propose_intervals,
    propose_variables,
)
from stt_methods.tables.proposal.draft import Draft
from stt_methods.tables.proposal.roles import Roles
from stt_methods.tables.records import Reading

_MIN_READINGS_PER_LOGGER = 30


class Series(NamedTuple):
    """The columns of a table of readings in time.

    Attributes:
        time: The column of times.
        loggers: The columns that mark each logger, if there are several.
    """

    time: str
    loggers: list[str]


def find_series(roles: Roles) -> Series | None:
    """Find the times and the loggers, if the table holds long series of measurements."""
    dates = []
    numeric_times = []
    for name in roles.having("time"):
        if roles.has_dates(name):
            dates.append(name)
        elif name in roles.numbers:
            numeric_times.append(name)
    times = [*dates, *numeric_times]
    measured = roles.having("value")
    if not times or not measured or any(kind_from_name(name) == "count" for name in measured):
        return None
    loggers = _logger_columns(roles, times)
    reading_count = roles.count(*times, *loggers)
    is_long = reading_count >= _MIN_READINGS_PER_LOGGER * roles.count(*loggers)
    if is_long and reading_count >= len(roles.table) / 2:
        return Series(times[0], loggers)
    return None


def _logger_columns(roles: Roles, times: list[str]) -> list[str]:
    """Add columns of labels, the most useful first, until nearly every reading is told apart."""
    loggers: list[str] = []
    candidates = roles.having("place", "replicate", "treatment", "label", "design")
    while candidates:
        reading_count = roles.count(*times, *loggers)
        if reading_count >= 0.99 * len(roles.table):
            break
        best = max(candidates, key=lambda name: roles.count(*times, *loggers, name))
        if roles.count(*times, *loggers, best) <= reading_count:
            break
        loggers.append(best)
        candidates.remove(best)
    return loggers


def propose_series(draft: Draft, roles: Roles, series: Series) -> None:
    """Fill in a study that averages over the readings, and allows for their autocorrelation."""
    draft.kind = "a logger's series in time"
    propose_variables(draft, roles.having("value"))
    reason = "each row is a reading, and those close in time are alike."
    draft.guess(VARIATION, "position", series.time, reason, [series.time])
    draft.offer(VARIATION, "known", True, "If only this very period matters.")
    draft.findings.append(f"Times (a guess): {series.time}. Counts: none.")
    propose_groups(draft, series.loggers, "each is a series of its own.")
    _propose_date_order(draft, roles.table, series.time)
    propose_intervals(draft)


def _propose_date_order(draft: Draft, table: pd.DataFrame, time: str) -> None:
    """If the day or the month could be first, take the order that gives the shortest series."""
    try:
        dates_in(table, time)
    except InputError as error:
        orders = _orders_by_duration(table, time)
        if not orders:
            raise error from None
        draft.guess_reading("date_order", orders[0], "this puts the readings closest together.", [])
        if len(orders) > 1:
            draft.doubt(DATA, "date_order", orders[1], f"the dates in {time} are in that order")


def _orders_by_duration(table: pd.DataFrame, time: str) -> list[str]:
    """List the orders in which the dates can be read, from that of the shortest series."""
    durations = {}
    for order in DATE_ORDERS:
        trial_table = table[[time]]
        set_record(trial_table, record_of(trial_table, Reading)._replace(date_order=order))
        try:
            dates = dates_in(trial_table, time)
        except InputError:
            continue
        if dates is not None:
            durations[order] = dates.max() - dates.min()
    return sorted(durations, key=lambda order: durations[order])

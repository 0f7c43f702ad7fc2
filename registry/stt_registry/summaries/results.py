"""Any result in words and tables."""

from collections.abc import Sequence
from typing import Any

import attrs
import pandas as pd
import xarray as xr

from stt_core.grouped import split_groups
from stt_core.quantities import format_number
from stt_core.result import is_withheld, record, swept_dimensions
from stt_core.summary import Summary
from stt_core.variable_roles import answers_in, companion, role_of, with_roles
from stt_registry.catalogue import registry
from stt_registry.summaries.base import (
    column_heading,
    format_cell,
    format_with_interval,
    interval_methods,
    long_table,
)
from stt_registry.summaries.columns import concatenate_tables
from stt_registry.summaries.groups import summarise_groups
from stt_registry.summaries.sweeps import summarise_sweep

_MOST_GROUPS_DESCRIBED = 3
_MOST_PARAMETERS_NAMED = 6
_MOST_ANSWERS_IN_FINDING = 4


def summarise(result: xr.Dataset) -> Summary:
    """Put any result into words and tables.

    Args:
        result: A result from any analysis, or from ``load``.

    Returns:
        Its ``finding`` in a sentence or two, its ``tables``, one long ``tidy`` table, and its
        ``methods`` in sentences for a paper.

    Examples:
        >>> import stt_core as stt
        >>> result = stt.decompose(stt.FormulaModel("N^2"), stt.Gamma("N", mean=4, variance=2))
        >>> summary = stt.summarise(result)
        >>> print(summary.finding)
        Spatial variation raises the regional value from a mean field of 16.00 to 18.00,
        a transition of 2.000 (exact; +12.5%).
        >>> list(summary.tables)
        ['Totals', 'Terms']
    """
    summary = _summarise_answers(result)
    rows = _describe_rows(result)
    reshaping = record(result, "inputs").get("reshaping", ())
    methods = " ".join([*reshaping, rows, summary.methods])
    methods = " ".join(methods.split())  # An empty part would leave a double space.
    return attrs.evolve(summary, methods=methods, rows=rows)


def _describe_rows(result: xr.Dataset) -> str:
    """Return the sentences that say what the rows of each table are."""
    groups = split_groups(result)
    if 0 < len(groups) <= _MOST_GROUPS_DESCRIBED:
        parts = list(groups.values())
    else:  # Of many groups, the first stands for all, as it does in the result's own record.
        parts = [result]
    sentences = []
    for part in parts:
        sentences.extend(record(part, "inputs").get("rows_in_words", ()))
    return " ".join(dict.fromkeys(sentences))


def _summarise_answers(result: xr.Dataset) -> Summary:
    """Summarise a result or one of its groups, without the sentences on its tables' rows."""
    groups = split_groups(result)
    if groups:
        summaries = {label: _summarise_answers(group) for label, group in groups.items()}
        summary = summarise_groups(result, summaries)
    else:
        summary = _summarise_ungrouped(result)
    standing = result.attrs.get("standing")
    if standing and "standing" not in summary.tidy:
        summary = attrs.evolve(summary, tidy=summary.tidy.assign(standing=standing))
    return summary


def _summarise_ungrouped(result: xr.Dataset) -> Summary:
    layout = registry().offered("layout").get(result.attrs.get("layout", ""))
    if layout and layout.summary:
        summarise_layout = layout.summary
    else:
        summarise_layout = _default_summary
    if swept_dimensions(result):
        summary = summarise_sweep(result, summarise_layout)
    else:
        summary = summarise_layout(result)
    undetermined = record(result, "inputs").get("undetermined")
    if undetermined:
        finding = _finding_with_undetermined(result, summary.finding, undetermined)
        summary = attrs.evolve(summary, finding=finding)
    return summary


def _finding_with_undetermined(result: xr.Dataset, finding: str, parameters: Sequence[str]) -> str:
    """Name the undetermined parameters. Keep the finding only if it does not depend on them."""
    names = ", ".join(parameters[:_MOST_PARAMETERS_NAMED])
    if len(parameters) > _MOST_PARAMETERS_NAMED:
        names += f" and {len(parameters) - _MOST_PARAMETERS_NAMED} more"
    reason = f"since it depends on {names}, which the data say nothing about."
    if is_withheld(result):
        return f"The answer is undetermined, {reason} The tables have what stands."
    return f"{finding} Some of the rest is undetermined, {reason}"


def _default_summary(result: xr.Dataset) -> Summary:
    """Summarise a layout that has no summary, with a table for each set of dimensions."""
    result = with_roles(result)  # A plugin may have added variables after make_result.
    names_by_dims: dict[tuple[Any, ...], list[str]] = {}
    for name, variable in result.data_vars.items():
        if role_of(variable).kind not in ("interval", "draws", "candidate draws"):
            names_by_dims.setdefault(variable.dims, []).append(str(name))
    tables = {", ".join(names): long_table(result, *names) for names in names_by_dims.values()}
    if tables:
        tidy = concatenate_tables(list(tables.values()), ignore_index=True)
    else:
        tidy = pd.DataFrame()
    if len(tables) == 1:  # A lone table needs no title.
        tables = {"": tidy}
    finding = str(result.attrs.get("finding", ""))
    methods = str(result.attrs.get("methods", ""))
    if "question" in result.attrs:
        finding = finding or _answers_in_words(result)
        methods = f"{methods} {interval_methods(result)}".strip()
    return Summary(finding, tables, tidy, methods)


def _answers_in_words(result: xr.Dataset) -> str:
    """Write a finding that gives the first few answers to a question."""
    names = answers_in(result)[:_MOST_ANSWERS_IN_FINDING]
    clauses = "; ".join(_answer_clause(result, name) for name in names)
    question = column_heading(result.attrs["question"]).capitalize()
    return f"{question}: {clauses}."


def _answer_clause(result: xr.Dataset, name: str) -> str:
    answer = result[name]
    subject = column_heading(name)
    is_numeric = answer.dtype.kind in "fiu"
    is_single = answer.ndim == 0
    if is_numeric and is_single:
        return f"{subject} is {format_with_interval(result, name)}"
    if is_numeric:
        return f"{subject} runs from {format_number(answer.min())} to {format_number(answer.max())}"
    if not is_single:
        return f"{subject} is in the table"
    clause = f"{subject} is {format_cell(answer.item())}"
    share = companion(result, name, "share")
    if share is not None:
        clause += f" (yes in {float(share):.0%} of the draws)"
    return clause

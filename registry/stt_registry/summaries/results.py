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
    cell,
    column_heading,
    format_with_interval,
    interval_methods,
    long_table,
)
from stt_registry.summaries.columns import concatenated
from stt_registry.summaries.groups import grouped
from stt_registry.summaries.sweeps import swept


def summarise(result: xr.Dataset) -> Summary:
    """Put any result into a ``finding``, ``tables``, a ``tidy`` table and ``methods``."""
    summary = _summary(result)
    groups = split_groups(result)
    # Of many groups, the first stands for all, as it does in the result's own record.
    described = groups.values() if 0 < len(groups) <= 3 else [result]
    said = (text for one in described for text in record(one, "inputs").get("rows_in_words", ()))
    rows = " ".join(dict.fromkeys(said))
    methods = " ".join([*record(result, "inputs").get("reshaping", ()), rows, summary.methods])
    return attrs.evolve(summary, methods=" ".join(methods.split()), rows=rows)


def _summary(result: xr.Dataset) -> Summary:
    groups = split_groups(result)
    if groups:
        summary = grouped(result, {label: _summary(one) for label, one in groups.items()})
    else:
        layout = registry().offered("layout").get(result.attrs.get("layout", ""))
        own = (layout and layout.summary) or _plain_summary
        summary = swept(result, own) if swept_dimensions(result) else own(result)
    names = record(result, "inputs").get("undetermined")
    if names and not groups:
        summary = attrs.evolve(summary, finding=_undetermined(result, summary.finding, names))
    standing = result.attrs.get("standing")
    if standing and "standing" not in summary.tidy:
        summary = attrs.evolve(summary, tidy=summary.tidy.assign(standing=standing))
    return summary


def _undetermined(result: xr.Dataset, finding: str, names: Sequence[str]) -> str:
    """Keep a finding only if it is about numbers that stand."""
    listed = ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
    cause = f"on {listed}, which the data say nothing about."
    if not is_withheld(result):
        return f"{finding} Some of the rest is undetermined, since it depends {cause}"
    return f"The answer is undetermined, since it depends {cause} The tables have what stands."


def _plain_summary(result: xr.Dataset) -> Summary:
    """Summarise a layout that has no summary, with a table for each set of dimensions."""
    result = with_roles(result)  # A plugin may have added variables after make_result.
    groups: dict[tuple[Any, ...], list[str]] = {}
    for name, variable in result.data_vars.items():
        if role_of(variable).kind not in ("interval", "draws", "candidate draws"):
            groups.setdefault(variable.dims, []).append(str(name))
    tables = {", ".join(names): long_table(result, *names) for names in groups.values()}
    if tables:
        tidy = concatenated(list(tables.values()), ignore_index=True)
    else:
        tidy = pd.DataFrame()
    if len(tables) == 1:
        tables = {"": tidy}
    finding, methods = (str(result.attrs.get(key, "")) for key in ("finding", "methods"))
    if "question" in result.attrs:
        finding = finding or _answers_in_words(result)
        methods = f"{methods} {interval_methods(result)}".strip()
    return Summary(finding, tables, tidy, methods)


def _answers_in_words(result: xr.Dataset) -> str:
    clauses = []
    for name in answers_in(result)[:4]:
        answer = result[name]
        if answer.dtype.kind in "fiu" and answer.ndim:
            said = f"runs from {format_number(answer.min())} to {format_number(answer.max())}"
        elif answer.dtype.kind in "fiu":
            said = f"is {format_with_interval(result, name)}"
        elif answer.ndim:
            said = "is in the table"
        else:
            share = companion(result, name, "share")
            if share is None:
                in_draws = ""
            else:
                in_draws = f" (yes in {float(share):.0%} of the draws)"
            said = f"is {cell(answer.item())}{in_draws}"
        clauses.append(f"{column_heading(name)} {said}")
    return f"{column_heading(result.attrs['question']).capitalize()}: {'; '.join(clauses)}."

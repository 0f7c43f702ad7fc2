"""What a summary is, and the pieces that all summaries use."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.layouts import layout_of
from stt_core.numerics.bootstrap import BCA
from stt_core.quantities import decimals_for, format_number, format_rounded
from stt_core.result import record
from stt_core.variable_roles import companion, role_of, with_roles
from stt_registry.summaries.columns import Column, column_roles, with_column_roles

_STANDINGS = {
    "published": "uses published estimates",
    "inferred": "uses values inferred from published ones",
    "illustrative": "uses illustrative equations or values, which are not real estimates",
    "simulated": "comes from simulation, not from field data",
}
_FROM_A_RUN = {"simulated": "comes from simulation"}

_ALIKE = {"transition": ("mean_field", "regional"), "estimate": ("std_error", "naive_estimate")}
_EXACT = ("log_likelihood", "aic", "aicc")
# A reader has these already, in the method and in the term's name.
_REPEATED_LABELS = ("averager", "first_variable", "second_variable")


def standing_sentence(result: xr.Dataset, said: Collection[str] = ()) -> str:
    """Say what kind of numbers a result rests on; nothing if they are the user's own."""
    marks = [m for m in str(result.attrs.get("standing", "")).split(", ") if m and m not in said]
    words = _STANDINGS | (_FROM_A_RUN if layout_of(result).is_a_run else {})
    if marks:
        return f"This result {', and '.join(words.get(m, m) for m in marks)}."
    return ""


def cell(value: Any) -> str:
    """Return a table's cell as text, with numbers to six significant digits."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return f"{value + 0.0:.6g}"
    if value is None:
        return ""
    return "".join(c if c.isprintable() else " " for c in str(value))


def format_table(table: pd.DataFrame) -> list[list[str]]:
    """Return a table's rows for reading. A number that has an interval is rounded to it.

    The others then have three digits, as they do if the table's ``attrs`` has ``rounded``.
    """
    names = list(map(str, table.columns))
    rows = [list(row) for row in table.itertuples(index=False)]
    texts = [list(map(cell, row)) for row in rows]
    roles = column_roles(table)
    starts = [index for index, role in enumerate(roles) if role == "lower"]
    errors = [index for index, role in enumerate(roles) if role == "error"]
    for row, text in zip(rows, texts, strict=True):
        for at, value in enumerate(row if starts or table.attrs.get("rounded") else ()):
            if isinstance(value, float) and np.isfinite(value) and value % 1:
                if names[at] in _EXACT:
                    text[at] = f"{value:.5g}"
                else:
                    text[at] = f"{float(f'{value:.3g}'):g}"
        for at in errors:
            # A Monte Carlo error. One that is only rounding shows as 0.
            if np.isfinite(row[at - 1] + row[at]):
                digits = decimals_for(0, 2 * max(row[at], 1e-3 * abs(row[at - 1]), 1e-4)) or 0
                text[at - 1 : at + 1] = (
                    f"{round(v, digits) + 0.0:.{max(digits, 0)}f}" for v in row[at - 1 : at + 1]
                )
        for at in starts:
            decimals = decimals_for(row[at], row[at + 1], row[at - 1])
            alike = [names.index(n) for n in _ALIKE.get(names[at - 1], ()) if n in names]
            for place in (at - 1, at, at + 1, *alike):
                if decimals is not None and np.isfinite(row[place]):
                    text[place] = format_rounded(row[place], decimals)
    return texts


def format_with_interval(result: xr.Dataset, name: str, unit: str = "") -> str:
    """Return a single number for a sentence, rounded to any interval and followed by it."""
    factor = 100 if unit == "%" else 1
    value, *ends = (factor * v for v in (float(result[name]), *interval_of(result, name)))
    decimals = decimals_for(ends[0], ends[1], value)
    if decimals is None:
        return f"{value:.3g}%" if unit else format_number(value)
    low, high = (format_rounded(end, decimals) + unit for end in ends)
    return (
        f"{format_rounded(value, decimals)}{unit} ({format_level(result)} interval {low} to {high})"
    )


def interval_of(result: xr.Dataset, name: str) -> tuple[float, float]:
    """Return a single number's ends, which are NaN if it has none."""
    interval = companion(with_roles(result), name, "interval")
    if interval is None:
        return np.nan, np.nan
    low, high = interval.values
    return float(low), float(high)


def format_level(result: xr.Dataset) -> str:
    """Word the level of the intervals, such as "95%"."""
    inputs = record(result, "inputs")
    return f"{100 * (inputs.get('intervals', inputs).get('level') or 0.95):g}%"


def interval_methods(result: xr.Dataset) -> str:
    """Find how a result's intervals were made, if it has any."""
    inputs = record(result, "inputs")
    intervals = inputs.get("intervals")
    if not intervals:
        return ""
    sources = intervals.get("sources", [])
    seed = intervals.get("seed", result.attrs["seed"])
    level = format_level(result)
    count = intervals["resamples"]
    failed = intervals["failed"]
    is_drawn = any(source["of"] != "variation" for source in sources)
    if intervals["refitted"] or is_drawn:
        held = ""
    else:
        held = " Parameters were held fixed."
    if all(source["method"] == "bootstrap" for source in sources):
        units = " and ".join(f"{u['count']} {u['unit']} units" for u in intervals["units"])
        sentences = [
            f"The {level} intervals are from {BCA}, with {count} resamples of {units} ({failed} "
            f"failed; seed {seed})."
        ]
        held = held or " Each refitted the chosen model."
    else:
        sentences = [
            f"Intervals are the central {level} of {count} draws ({failed} failed; seed {seed})."
        ]
        for source in sources:
            how = source["method"]
            if how == "bootstrap":
                how = BCA
            if source["unit"]:
                units = f" ({source['count']} {source['unit']} units)"
            else:
                units = ""
            sentences.append(f"Draws of the {source['of']} came from {how}{units}.")
    if any(source.get("apart") for source in sources):
        sentences.append(
            "The survey's draws were taken to be independent of the others from its table."
        )
    shapes = inputs.get("shapes_spanned", {})
    for name, others in shapes.items():
        ways = [
            BCA if one["method"] == "bootstrap" else one["method"]
            for one in others
            if one not in sources
        ]
        held += f" The intervals also span those under another model of the patches ({name})"
        held += f", whose draws came from {' and '.join(ways)}." if ways else "."
    rivals = [name for name in inputs.get("candidates_spanned", ()) if name not in shapes]
    if rivals:
        held += (
            f" The intervals span those under all {len(rivals) + 1} candidates within 4 AIC units "
            "of the best."
        )
    return " ".join(dict.fromkeys(sentences)) + held


def column_heading(name: Any) -> str:
    """Return a column's name, for people."""
    return cell(name).replace("_", " ").replace("aicc", "AICc").replace("aic", "AIC")


def process_rows(model: Mapping[str, Any]) -> list[tuple[str, str, str | None]]:
    """List what each process adds to, its name and its formula, from a model's record."""
    processes = model.get("processes", ())
    outputs = list(dict.fromkeys(process["output"] for process in processes))
    form = {"continuous": "d{}/dt", "discrete": "next {}"}.get(model.get("time") or "", "{}")
    targets = dict(zip(outputs, map(form.format, model.get("states") or outputs), strict=True))
    written = model.get("written")
    if written:
        return [
            (one if name == "derived" else form.format(one), name, f) for one, name, f in written
        ]
    return [(targets[p["output"]], p["name"], p["formula"]) for p in processes]


def select_with_intervals(result: xr.Dataset, *names: str) -> xr.Dataset:
    """Keep whichever of these variables a result has, and their intervals or shares."""
    result = with_roles(result)
    kept = []
    for name in names:
        variables = [
            result.get(name),
            companion(result, name, "interval"),
            companion(result, name, "share"),
        ]
        kept += [variable.name for variable in variables if variable is not None]
    return result[kept]


def long_table(result: xr.Dataset, *names: str, keep_empty: bool = False) -> pd.DataFrame:
    """Tabulate variables, with a row for each set of labels and columns for any intervals."""
    columns, roles = _columns(with_roles(result), [name for name in names if name in result])
    table = _tabulated(columns, keep_empty)
    return with_column_roles(table, {title: roles.get(title, "value") for title in table.columns})


def _columns(
    result: xr.Dataset, names: Sequence[str]
) -> tuple[dict[str, xr.DataArray], dict[str, Column]]:
    """Give each variable and the ends of its interval by heading, and the roles of the headings."""
    columns: dict[str, xr.DataArray] = {}
    roles: dict[str, Column] = {}
    taken = {*names, *result.coords}
    for name in names:
        previous = next(reversed(columns), None)
        if role_of(result[name]) == ("error", previous):
            roles[name] = "error"
        columns[name] = result[name]
        interval = companion(result, name, "interval")
        if interval is None:
            continue
        is_short = name == names[0] and taken.isdisjoint(["lower", "upper"])
        for bound in ("lower", "upper"):
            title = bound if is_short else f"{name}_{bound}"
            while title in taken:
                title += "_"
            columns[title] = interval.sel(bound=bound, drop=True)
            roles[title] = bound
    return columns, roles


def _tabulated(columns: Mapping[str, xr.DataArray], keep_empty: bool) -> pd.DataFrame:
    part = xr.Dataset(columns).drop_vars(_REPEATED_LABELS, errors="ignore")
    if not part.dims:
        return pd.DataFrame({name: [value.values.item()] for name, value in part.variables.items()})
    order = dict.fromkeys(dim for variable in part.data_vars.values() for dim in variable.dims)
    table = part.to_dataframe(list(order)).reset_index()
    keep_empty = keep_empty or table.empty
    labels = [c for c in table if c not in columns and (keep_empty or (table[c] != "").any())]
    return table[[*labels, *columns]]

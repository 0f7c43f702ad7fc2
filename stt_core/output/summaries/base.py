"""What a summary is, and the pieces that all summaries use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

_STANDINGS = {
    "published": "uses published estimates",
    "inferred": "uses values inferred from published ones",
    "illustrative": "uses illustrative equations or values, which are not real estimates",
    "simulated": "comes from simulation, not from field data",
}


@attrs.frozen(eq=False)
class Summary:
    """What a reader needs from a result.

    Attributes:
        finding: The result in a plain sentence or two.
        tables: Tables by title. Their numbers are not rounded, and their index means nothing.
        tidy: The result as one long table, for CSV.
        methods: How it was computed, in sentences fit for a paper's methods section.
        notes: What is normal, but needs a word.
    """

    finding: str
    tables: Mapping[str, pd.DataFrame]
    tidy: pd.DataFrame
    methods: str = ""
    notes: tuple[str, ...] = ()


def standing_sentence(result: xr.Dataset) -> str:
    """Say what kind of numbers a result rests on; nothing if they are the user's own."""
    marks = [mark for mark in str(result.attrs.get("standing", "")).split(", ") if mark]
    return f"This result {', and '.join(_STANDINGS.get(m, m) for m in marks)}." if marks else ""


def cell(value: Any) -> str:
    """A table's cell as text, with numbers to six significant digits."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value + 0.0:.6g}"
    return "" if value is None else "".join(c if c.isprintable() else " " for c in str(value))


def heading(name: Any) -> str:
    """A column's name, for people."""
    return cell(name).replace("_", " ").replace("aicc", "AICc").replace("aic", "AIC")


def process_rows(model: Mapping[str, Any]) -> list[tuple[str, str, str | None]]:
    """From a model's record: what each process adds to, its name and its formula."""
    processes = model.get("processes", ())
    outputs = list(dict.fromkeys(process["output"] for process in processes))
    form = {"continuous": "d{}/dt", "discrete": "next {}"}.get(model.get("time") or "", "{}")
    targets = dict(zip(outputs, map(form.format, model.get("states") or outputs), strict=True))
    return [(targets[p["output"]], p["name"], p["formula"]) for p in processes]


def long_table(result: xr.Dataset, *names: str, keep_empty: bool = False) -> pd.DataFrame:
    """These variables, with a row for each combination of labels and columns for any intervals."""
    columns = {}
    for at, name in enumerate(name for name in names if name in result):
        columns[name] = result[name]
        for bound in ("lower", "upper") if f"{name}_interval" in result else ():
            heading = f"{name}_{bound}" if at else bound
            columns[heading] = result[f"{name}_interval"].sel(bound=bound, drop=True)
    part = xr.Dataset(columns).drop_vars("averager", errors="ignore")
    if not part.dims:
        return pd.DataFrame({name: [value.values.item()] for name, value in part.variables.items()})
    order = dict.fromkeys(dim for variable in part.data_vars.values() for dim in variable.dims)
    table = part.to_dataframe(list(order)).reset_index()
    keep_empty = keep_empty or table.empty
    labels = [c for c in table if c not in columns and (keep_empty or (table[c] != "").any())]
    return table[[*labels, *columns]]


def generic(result: xr.Dataset) -> Summary:
    """For a layout of a plugin's own: a table for each set of dimensions."""
    groups: dict[tuple[Any, ...], list[str]] = {}
    for name, variable in result.data_vars.items():
        groups.setdefault(variable.dims, []).append(str(name))
    tables = {", ".join(names): long_table(result, *names) for names in groups.values()}
    tidy = pd.concat(tables.values(), ignore_index=True) if tables else pd.DataFrame()
    if len(tables) == 1:
        tables = {"": tidy}
    finding, methods = (str(result.attrs.get(key, "")) for key in ("finding", "methods"))
    return Summary(finding, tables, tidy, methods)

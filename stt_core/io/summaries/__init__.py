"""A result in words and tables, for the terminal, the report and CSV alike.

Each layout has a module of the same name here, with ``summarise(result) -> Summary``.
"""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Mapping

import attrs
import pandas as pd
import xarray as xr


@attrs.frozen(eq=False)
class Summary:
    """What a reader needs from a result.

    Attributes:
        finding: The result in a plain sentence or two.
        tables: Short tables by title. Their numbers are not rounded and their index is not shown.
        tidy: The whole result as one long table, for CSV.
        methods: How it was computed, in sentences fit for a paper's methods section.
    """

    finding: str
    tables: Mapping[str, pd.DataFrame]
    tidy: pd.DataFrame
    methods: str = ""


def summarise(result: xr.Dataset) -> Summary:
    """Put any result into words and tables."""
    layout = result.attrs.get("layout")
    if layout in {module.name for module in pkgutil.iter_modules(__path__)}:
        summary: Summary = importlib.import_module(f"{__name__}.{layout}").summarise(result)
        return summary
    groups: dict[tuple[str, ...], list[str]] = {}
    for name, variable in result.data_vars.items():
        groups.setdefault(tuple(map(str, variable.dims)), []).append(str(name))
    tables = {", ".join(names): long_table(result[names]) for names in groups.values()}
    tidy = pd.concat(tables.values(), ignore_index=True) if tables else pd.DataFrame()
    return Summary(
        str(result.attrs.get("finding", "")), tables, tidy, str(result.attrs.get("methods", ""))
    )


def long_table(part: xr.Dataset) -> pd.DataFrame:
    """One row for each combination of coordinates, labels first."""
    if not part.dims:
        return pd.DataFrame({name: [value.item()] for name, value in part.variables.items()})
    table = part.to_dataframe().reset_index()
    values = list(part.data_vars)
    return table[[*(column for column in table if column not in values), *values]]

"""Reading a result that has groups."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from stt_core import selection  # noqa: F401  (Importing it lets sel take a method's name.)
from stt_core.result import record


def group_dimensions(result: xr.Dataset) -> list[str]:
    """Return the dimension for each column that a result was grouped by."""
    by = record(result, "inputs").get("by", [])
    return [by] if isinstance(by, str) else list(by)


def as_label(value: Any) -> str:
    """Write a coordinate's value as the label that it was in a table."""
    if isinstance(value, float):
        return f"{value:.15g}"
    return str(value)


def group_labels(result: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Return each group's name, such as ``2016/DM``, and its label in each of those dimensions."""
    records = record(result, "groups")
    dims = group_dimensions(result)
    found = {}
    if records:
        for labels in product(*(np.atleast_1d(result[dim]).tolist() for dim in dims)):
            name = "/".join(map(as_label, labels))
            if name in records:
                found[name] = dict(zip(dims, labels, strict=True))
    return found


def along_groups(result: xr.Dataset) -> xr.Dataset:
    """Line the groups up on one dimension, which is named as ``year/species``."""
    labels = group_labels(result)
    dims = [dim for dim in group_dimensions(result) if dim in result.dims]
    chosen = {dim: xr.Variable("_", [one[dim] for one in labels.values()]) for dim in dims}
    by = "/".join(group_dimensions(result))
    lined_up = result.sel(chosen).drop_vars(group_dimensions(result))
    return lined_up.rename_dims(_=by).assign_coords({by: list(labels)})


def split_groups(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return the results that one with groups was made from, by label; none if it has no groups."""
    groups = {}
    records = record(result, "groups")
    for label, by in group_labels(result).items():
        part = result.sel({dim: by[dim] for dim in by if dim in result.dims}, drop=True)
        own = records[label]
        part = part[[name for name in own["variables"] if name in part]]
        part = part.sel({dim: labels for dim, labels in own["labels"].items() if dim in part.dims})
        for dim in set(part.dims) & own["sizes"].keys() - own["labels"].keys():
            if part.sizes[dim] > own["sizes"][dim]:
                is_row = dim == "row"
                if is_row:
                    part = part.dropna(dim, how="all")
                else:
                    part = part.isel({dim: slice(own["sizes"][dim])})
        part.attrs = {k: v for k, v in result.attrs.items() if k != "groups"} | own["attrs"]
        groups[label] = part.drop_vars(list(by), errors="ignore")
    return groups

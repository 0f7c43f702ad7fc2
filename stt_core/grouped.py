"""Reading a result that has groups, from a study with ``by``."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from stt_core import selection  # noqa: F401  (Importing it lets sel take a method's name.)
from stt_core.result import record


def group_dimensions(result: xr.Dataset) -> list[str]:
    """Return the dimension for each column that a result was grouped by."""
    by = record(result, "inputs").get("by", [])
    if isinstance(by, str):
        return [by]
    return list(by)


def as_label(value: Any) -> str:
    """Return a coordinate's value as the label that it was in the table: 2016.0 as "2016"."""
    if isinstance(value, float):
        return f"{value:.15g}"
    return str(value)


def group_labels(result: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Return each group's label along each grouping dimension, under a name such as ``2016/DM``."""
    group_records = record(result, "groups")
    dims = group_dimensions(result)
    if not group_records:
        return {}
    labels_along_dims = [np.atleast_1d(result[dim]).tolist() for dim in dims]
    labels_by_group = {}
    for labels in product(*labels_along_dims):
        group = "/".join(map(as_label, labels))
        if group in group_records:
            labels_by_group[group] = dict(zip(dims, labels, strict=True))
    return labels_by_group


def along_groups(result: xr.Dataset) -> xr.Dataset:
    """Return a result with all its groups along one dimension, named as in ``year/species``."""
    labels_by_group = group_labels(result)
    dims = group_dimensions(result)
    indexers = {}
    for dim in dims:
        if dim in result.dims:
            labels_along_dim = [labels[dim] for labels in labels_by_group.values()]
            # Indexers that share a dimension select points, in place of every combination.
            indexers[dim] = xr.Variable("_", labels_along_dim)
    joined_dim = "/".join(dims)
    lined_up = result.sel(indexers).drop_vars(dims).rename_dims(_=joined_dim)
    return lined_up.assign_coords({joined_dim: list(labels_by_group)})


def split_groups(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """Recover the result of each group from a result that joins them.

    Args:
        result: Any result.

    Returns:
        Each group's result with its own attributes, under a name such as ``2016/DM``. It is empty
        if the result has no groups.
    """
    group_records = record(result, "groups")
    shared_attributes = {name: value for name, value in result.attrs.items() if name != "groups"}
    results_by_group = {}
    for group, labels in group_labels(result).items():
        indexers = {dim: label for dim, label in labels.items() if dim in result.dims}
        group_result = _without_padding(result.sel(indexers, drop=True), group_records[group])
        group_result.attrs = shared_attributes | group_records[group]["attrs"]
        results_by_group[group] = group_result.drop_vars(list(labels), errors="ignore")
    return results_by_group


def _without_padding(result: xr.Dataset, group_record: Mapping[str, Any]) -> xr.Dataset:
    """Drop the variables, labels and positions that a group gained from the other groups."""
    variables = [name for name in group_record["variables"] if name in result]
    result = result[variables]

    labels_by_dim = group_record["labels"]
    indexers = {dim: labels for dim, labels in labels_by_dim.items() if dim in result.dims}
    result = result.sel(indexers)

    sizes = group_record["sizes"]
    unlabelled_dims = sizes.keys() - labels_by_dim.keys()
    for dim in set(result.dims) & unlabelled_dims:
        if result.sizes[dim] <= sizes[dim]:
            continue
        if dim == "row":
            result = result.dropna(dim, how="all")
        else:
            result = result.isel({dim: slice(sizes[dim])})
    return result

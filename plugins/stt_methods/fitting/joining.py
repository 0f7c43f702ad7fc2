"""Joining the results and the warnings of blocks that were fitted apart."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from stt_core import Check
from stt_core.toolkit.formulas import split_names
from stt_methods.fitting.parameter_checks import Wording, wording_of

_MOST_NAMES_LISTED = 12


def list_names(names: Sequence[str]) -> str:
    """Join the first few names with commas, and say how many more there are."""
    text = ", ".join(names[:_MOST_NAMES_LISTED])
    if len(names) > _MOST_NAMES_LISTED:
        text += f" and {len(names) - _MOST_NAMES_LISTED} more"
    return text


class _SharedWarning(NamedTuple):
    """What warnings must have in common to be merged: everything but their subjects."""

    topic: str
    wording: Wording


def merge_warnings(warnings_by_block: Mapping[str, Iterable[str]]) -> Iterator[str]:
    """Yield one warning for all those that differ only in their subjects.

    The subjects of a check that is about elements, such as ``b[low]``, are those elements. The
    subject of any other warning is its block.
    """
    subjects_by_warning: dict[_SharedWarning, list[str]] = {}
    for block_name, warnings in warnings_by_block.items():
        for warning in warnings:
            check = Check.of(warning)
            parameters = check.about.get("parameters", "")
            is_about_elements = "[" in parameters
            if is_about_elements:
                wording = wording_of(check)
                subjects = split_names(parameters)
            else:
                wording = Wording(before="For ", after=f": {check}")
                subjects = [block_name]
            shared = _SharedWarning(check.topic, wording)
            subjects_by_warning.setdefault(shared, []).extend(subjects)

    for (topic, wording), subjects in subjects_by_warning.items():
        message = f"{wording.before}{list_names(subjects)}{wording.after}"
        if not wording.before and len(subjects) > 1:
            message = f"Each of {message}"  # The verb that follows is singular.
        if topic:
            yield Check.failed(topic, message)
        else:
            yield message


def join_results(
    results: Mapping[str, xr.Dataset], unestimated: Mapping[str, Sequence[float]]
) -> xr.Dataset:
    """Make one fit's variables from those of its blocks.

    Args:
        results: The result of each block, by its name.
        unestimated: The bounds of each parameter that no block estimated. They stand as its
            interval.
    """
    blocks = []
    for block_name, result in results.items():
        names = list(result.parameter.values)
        if "size" in names and len(results) > 1:  # Each block has its own negative binomial.
            names[names.index("size")] = f"size[{block_name}]"
        blocks.append(result.drop_vars("predictor", errors="ignore").assign_coords(parameter=names))

    dataset = _concatenate(blocks, "parameter")
    all_parameters = np.array([*dataset.parameter.values, *unestimated], dtype=str)
    dataset = dataset.reindex(parameter=all_parameters)
    if unestimated and "estimate_interval" in dataset:
        dataset.estimate_interval.loc[list(unestimated)] = list(unestimated.values())

    dataset = dataset.assign(_concatenate(blocks, "row").data_vars)
    if not dataset.indexes["row"].is_unique:
        dataset = dataset.assign_coords(row=np.arange(dataset.sizes["row"]))

    parameter_count = sum(block.parameter_count.item() for block in blocks)
    aic = sum(block.aic.item() for block in blocks)
    dataset = dataset.assign(
        log_likelihood=parameter_count - aic / 2,
        aic=aic,
        aicc=sum(block.aicc.item() for block in blocks),
        parameter_count=parameter_count,
    )
    for name in ("log_likelihood", "residual_sd"):
        if name in blocks[0]:
            dataset[f"label_{name}"] = ("label", [block[name].item() for block in blocks])
    return dataset.assign_coords(label=np.array(list(results), dtype=str))


def _concatenate(blocks: Sequence[xr.Dataset], dimension: str) -> xr.Dataset:
    """Join those of the blocks' variables that lie along a dimension."""
    selections = []
    for block in blocks:
        names = [name for name in block if dimension in block[name].dims]
        selections.append(block[names])
    return xr.concat(selections, dimension, join="outer")

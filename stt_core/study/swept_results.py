"""One result from the answers at each value of a sweep."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.sweeps import Sweep
from stt_core.checks import Check
from stt_core.errors import InputError
from stt_core.layouts import layout_of
from stt_core.result import (
    add_warnings,
    check_attributes,
    checks_of,
    describe_model,
    record,
    to_json,
    with_inputs,
)
from stt_core.study.draws import Draws
from stt_core.study.estimates import Estimates
from stt_core.study.intervals import Answer
from stt_core.study.stacking import Place, stacked, with_differences

MOST_COMPARED = 50
"""The most values of a sweep among which the differences are given."""

_NUMBER = re.compile(r"(?<![\w\[])[-+]?\d[\d.,]*(?:e[-+]?\d+)?")


def joined_answer(
    estimates: Estimates,
    answers: Sequence[tuple[Place, Answer]],
    refusals: Sequence[tuple[Place, str]],
) -> Answer:
    """Give every variable the sweep's dimensions, and the headlines their differences."""
    grid, averaging, (place, answer) = estimates.grid, estimates.study.averaging, answers[0]
    if not grid.dims:
        return answer
    if place or estimates.study.sweep:
        whole = {dim: slice(None) for dim in grid.dims}
        answer = _stacked(grid, [(place or whole, one) for place, one in answers])
        answer = Answer(_recorded(answer.result, estimates, answers, refusals), answer.draws)
    result = with_inputs(answer.result, sweep=grid.dims)
    is_compared = not averaging.by and 1 < math.prod(grid.shape) <= MOST_COMPARED
    for name in layout_of(result).headlines if is_compared else ():
        if draws := answer.draws.get(name):
            axes = [2 + result[name].dims.index(dim) for dim in grid.dims]
            values = np.moveaxis(draws.values, axes, range(2, 2 + len(axes)))
            values = values.reshape(*values.shape[:2], -1, *values.shape[2 + len(axes) :])
            flat = attrs.evolve(draws, values=values)
            result = with_differences(result, name, grid.dims, flat, averaging, draws.candidates)
    return Answer(result, answer.draws)


def _stacked(grid: Sweep, answers: Sequence[tuple[Place, Answer]]) -> Answer:
    sizes, (place, first) = dict(zip(grid.dims, grid.shape, strict=True)), answers[0]
    for dim in (dim for dim, at in place.items() if not isinstance(at, slice)):
        if dim in first.result.variables or dim in first.result.dims:
            raise InputError(
                f"The {first.result.attrs['layout']} result has a {dim} of its own, so {dim} "
                "cannot be swept. Rename that parameter, or take it out of the sweep."
            )
    result = stacked([(place, one.result) for place, one in answers], sizes)
    last = [dim for dim in ("bound", "draw") if dim in result.dims]
    result = result.transpose(..., *sizes, *last).assign_coords(grid.coords)

    draws = {}
    for name in layout_of(first.result).headlines:
        if having := [(place, one) for place, one in answers if name in one.draws]:
            every = stacked([(place, _draws_of(one, name)) for place, one in having], sizes)
            every = every.reindex({d: result[d] for d in every.indexes if d in result.indexes})
            values = every[name].transpose("_candidate", "_draw", *result[name].dims).values
            draws[name] = Draws(values, every["_candidate"].values.tolist(), every["_draw"].values)
    return Answer(result, draws)


def _draws_of(answer: Answer, name: str) -> xr.Dataset:
    draws, dims = answer.draws[name], answer.result[name].dims
    labels = {dim: answer.result.variables[dim] for dim in dims if dim in answer.result.variables}
    return xr.Dataset(
        {name: (("_candidate", "_draw", *dims), draws.values)},
        {**labels, "_candidate": np.array(draws.candidates), "_draw": draws.numbers},
    )


def _recorded(
    result: xr.Dataset,
    estimates: Estimates,
    answers: Sequence[tuple[Place, Answer]],
    refusals: Sequence[tuple[Place, str]],
) -> xr.Dataset:
    """Keep the first value's record, with the whole of each swept parameter, and every check."""
    first, inputs = answers[0][1].result, dict[str, Any]()
    for text in dict.fromkeys(one.result.attrs["inputs"] for _, one in answers):
        inputs = record(first.assign_attrs(inputs=text), "inputs") | inputs
    inputs["first_answered"] = {d: getattr(at, "start", at) for d, at in answers[0][0].items()}
    model, swept = record(first, "model"), describe_model(estimates.model)["parameters"]
    if "parameters" in model:
        model["parameters"] = {k: swept.get(k, own) for k, own in model["parameters"].items()}
    own = {k: v for k, v in first.attrs.items() if k not in ("curves", "finding")}
    result.attrs = own | check_attributes([]) | {"inputs": to_json(inputs), "model": to_json(model)}
    said = [(place, Check.of(f"There is no answer. {reason}")) for place, reason in refusals]
    said += [(place, check) for place, one in answers for check in checks_of(one.result)]
    return add_warnings(result, _located(estimates.grid, said))


def _located(grid: Sweep, said: Sequence[tuple[Place, Check]]) -> list[Check]:
    """Keep the first of the checks that differ only in their numbers, and say where they failed."""
    kinds: dict[str, tuple[Check, Any]] = {}
    for place, check in said:
        message = check.partition(": ")[2] if "at" in check.about else check
        kind = _NUMBER.sub("", message)
        flags = kinds.setdefault(kind, (check, np.zeros(grid.shape, bool)))[1]
        flags[*(place.get(dim, slice(None)) for dim in grid.dims)] = True
    located = []
    for check, flags in kinds.values():
        is_done = check.outcome != "failed" or "at" in check.about
        located += [check] if is_done else grid.warning(flags, check)
    return located

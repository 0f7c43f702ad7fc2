"""Joining the answers and the warnings at each value of a sweep into one result.

Three entries of a check's ``about`` are read here.

- ``kind`` groups checks whose messages differ only in the numbers that they quote.
- ``at`` names the value at which a check failed, if its question took several values at once.
- ``unplaced`` is then its message without that value.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.sweeps import Sweep
from stt_core.checks import Check
from stt_core.layouts import layout_of
from stt_core.result import add_warnings, check_attributes, checks_of, record, to_json, with_inputs
from stt_core.study.draws import Draws
from stt_core.study.intervals import Answer
from stt_core.study.specification import Averaging
from stt_core.study.stacking import stacked, with_differences
from stt_core.study.sweeps import Place, Refusal, SweptEstimates, size_of

_MOST_WARNINGS = 25


@attrs.define(eq=False)
class _Recurring:
    """The first of some checks of one kind, and the places that have any of them."""

    check: Check
    places: list[Place] = attrs.field(factory=list)
    is_partial: bool = False  # Whether it holds in only part of some place.


def located_checks(
    grid: Sweep, checks: Sequence[tuple[Place, Check]], refusals: Sequence[Refusal]
) -> list[Check]:
    """Keep the first check of each kind, and say where in the sweep it failed."""
    groups: dict[tuple[str, ...], _Recurring] = {}
    for place, check in checks:
        group = groups.setdefault(_kind_of(check), _Recurring(check))
        group.places.append(place)
        group.is_partial |= "at" in check.about
    is_empty = _flags(grid, [refusal.place for refusal in refusals])
    failed = [group for group in groups.values() if group.check.outcome == "failed"]
    located = [_left_empty(grid, is_empty, refusals[0])] if refusals else []
    located += [_located(grid, group, is_empty) for group in failed[:_MOST_WARNINGS]]
    if len(failed) > _MOST_WARNINGS:
        flags = _flags(grid, [place for group in failed[_MOST_WARNINGS:] for place in group.places])
        located += grid.warning(flags, "There are further warnings. Run a value alone for its own.")
    others = [group.check for group in groups.values() if group.check.outcome != "failed"]
    first_of_topic = {(check.topic, check.outcome): check for check in reversed(others)}
    return [*located, *reversed(first_of_topic.values())]


def _kind_of(check: Check) -> tuple[str, ...]:
    """A check whose message quotes numbers says its ``kind``. Any other is its own kind."""
    about = {key: value for key, value in check.about.items() if key not in ("at", "unplaced")}
    if "kind" not in about:
        about["message"] = check.about.get("unplaced", check.message)
    return check.topic, check.outcome, *map(str, sorted(about.items()))


def _flags(grid: Sweep, places: Sequence[Place]) -> Any:
    flags = np.zeros(grid.shape, bool)
    for place in places:
        flags[*(place[dim] for dim in grid.dims)] = True
    return flags


def _left_empty(grid: Sweep, is_empty: Any, first: Refusal) -> Check:
    if is_empty.sum() > 1:
        count = f", and {is_empty.sum():,} values are left empty"
    else:
        count = ""
    return grid.warning(is_empty, f"There is no answer{count}. {first.reason}")[0]


def _located(grid: Sweep, group: _Recurring, is_empty: Any) -> Check:
    """Begin a warning with where it holds: at one value, in part of the sweep, or all along it."""
    check = group.check
    flags = _flags(grid, group.places)
    where = grid.at(np.argwhere(flags)[0])
    quotes_numbers = "kind" in check.about
    if "at" in check.about:
        if len(group.places) == 1:
            return check
        example = check.about["at"]
        return check.reworded(f"In part of the sweep, as at {example}: {check.about['unplaced']}")

    holds_everywhere = (flags | is_empty).all() and not group.is_partial
    if holds_everywhere:
        if quotes_numbers and flags.sum() > 1:
            return check.reworded(f"All along the sweep, as at {where}: {check}")
        return check

    is_about_a_block = size_of(group.places[0]) > 1 and not quotes_numbers
    if is_about_a_block:
        return check.reworded(f"In part of the sweep: {check}")
    if flags.sum() == 1:
        return check.reworded(f"At {where}: {check}")
    return check.reworded(f"In part of the sweep, as at {where}: {check}")


MOST_COMPARED = 50
"""The most values of a sweep among which the differences are given."""

Placed: TypeAlias = Sequence[tuple[Place, Answer]]


def has_differences(grid: Sweep, averaging: Averaging) -> bool:
    """Say whether a sweep's headlines get the differences among its values."""
    return not averaging.by and 1 < math.prod(grid.shape) <= MOST_COMPARED


def joined_answer(
    swept: SweptEstimates, grid: Sweep, answers: Placed, refusals: Sequence[Refusal]
) -> Answer:
    """Give every variable the dimensions of ``grid``, and the headlines their differences."""
    place, answer = answers[0]
    if not grid.dims:
        return answer
    is_whole = size_of(place) == math.prod(grid.shape) and set(grid.dims) <= set(answer.result.dims)
    if swept.study.sweep or not is_whole:
        answers = sorted(answers, key=lambda pair: tuple(_corner(pair[0]).values()))
        checks = _checks(grid, answers, refusals)
        grid, answers = _with_free_names(grid, answers)
        answer = _stacked(grid, answers)
        result = answer.result.assign_attrs(_record(swept, answers))
    else:
        checks = checks_of(answer.result)
        result = answer.result
    result = add_warnings(result.assign_attrs(check_attributes([])), checks)
    result = with_inputs(result, sweep=grid.dims)
    if has_differences(grid, swept.study.averaging):
        result = _with_differences(result, answer.draws, grid.dims, swept.study.averaging)
    return Answer(result, answer.draws)


def joined_steps(swept: SweptEstimates, answers: Placed) -> Answer:
    """Give a step's own result the dimensions along which it was run again, if there are any."""
    dims = [dim for dim in swept.grid.dims if dim in swept.refitted]
    first = answers[0][1]
    if not dims or all(answer.result is first.result for _, answer in answers):
        return first
    coords = {dim: swept.grid.coords[dim] for dim in dims}
    shape = tuple(len(coords[dim]) for dim in dims)
    grid = attrs.evolve(swept.grid, dims=tuple(dims), shape=shape, coords=coords)
    distinct = {tuple(place[dim] for dim in dims): answer for place, answer in answers}
    placed = [(dict(zip(dims, key, strict=True)), answer) for key, answer in distinct.items()]
    return joined_answer(swept, grid, placed, [])


def _corner(place: Place) -> dict[str, int]:
    return {dim: part.start if isinstance(part, slice) else part for dim, part in place.items()}


def _checks(grid: Sweep, answers: Placed, refusals: Sequence[Refusal]) -> list[Check]:
    checks = [(place, check) for place, answer in answers for check in checks_of(answer.result)]
    return located_checks(
        grid, checks, sorted(refusals, key=lambda r: [*_corner(r.place).values()])
    )


def _with_free_names(grid: Sweep, answers: Placed) -> tuple[Sweep, Placed]:
    """Add ``_value`` to the name of a dimension that this kind of result has for itself."""
    place, answer = answers[0]
    taken = {*answer.result.variables, *answer.result.dims}
    names = {dim: dim for dim in grid.dims}
    for dim in grid.dims:
        if dim in taken and not isinstance(place[dim], slice):
            names[dim] = _unused(f"{dim}_value", {*taken, *names.values()})
    if list(names) == list(names.values()):
        return grid, answers
    coords = {
        names.get(name, name): xr.Variable([names[dim] for dim in values.dims], values.values)
        for name, values in grid.coords.items()
    }
    renamed = [({names[dim]: place[dim] for dim in place}, answer) for place, answer in answers]
    return attrs.evolve(grid, dims=tuple(names.values()), coords=coords), renamed


def _unused(name: str, taken: Collection[Any]) -> str:
    while name in taken:
        name += "_"
    return name


def _stacked(grid: Sweep, answers: Placed) -> Answer:
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    result = stacked([(place, answer.result) for place, answer in answers], sizes)
    last = [dim for dim in ("bound", "draw") if dim in result.dims and dim not in sizes]
    result = result.transpose(..., *sizes, *last).assign_coords(grid.coords)
    draws = {}
    for name in layout_of(answers[0][1].result).headlines:
        drawn = [
            (place, _draws_of(answer, name)) for place, answer in answers if name in answer.draws
        ]
        if not drawn:
            continue
        joined = stacked(drawn, sizes)
        joined = joined.reindex({d: result[d] for d in joined.indexes if d in result.indexes})
        values = joined[name].transpose("_candidate", "_draw", *result[name].dims).values
        draws[name] = Draws(values, joined["_candidate"].values.tolist(), joined["_draw"].values)
    return Answer(result, draws)


def _draws_of(answer: Answer, name: str) -> xr.Dataset:
    draws = answer.draws[name]
    dims = answer.result[name].dims
    labels = {dim: answer.result.variables[dim] for dim in dims if dim in answer.result.variables}
    return xr.Dataset(
        {name: (("_candidate", "_draw", *dims), draws.values)},
        {**labels, "_candidate": np.array(draws.candidates), "_draw": draws.numbers},
    )


def _record(swept: SweptEstimates, answers: Placed) -> dict[str, Any]:
    """Keep the first value's record, with all the values of each swept or refitted parameter."""
    place, first = answers[0]
    inputs: dict[str, Any] = {}
    for text in dict.fromkeys(answer.result.attrs["inputs"] for _, answer in answers):
        inputs = record(first.result.assign_attrs(inputs=text), "inputs") | inputs
    inputs["first_answered"] = _corner(place)

    values = {name: value for name, value in swept.first.model.values.items() if np.ndim(value)}
    for name, quantities in swept.moved.items():
        names = (quantity.inputs[0] for quantity in quantities if quantity.kind == "parameter")
        values |= dict.fromkeys(names, swept.study.sweep[name])
    model = record(first.result, "model")
    for name in values.keys() & model.get("parameters", {}).keys():
        model["parameters"][name]["value"] = values[name]
    for name, estimates in _refitted_values(answers).items():
        if name not in values:
            model["parameters"][name]["value"] = estimates

    kept = {k: v for k, v in first.result.attrs.items() if k not in ("curves", "finding")}
    return kept | {"inputs": to_json(inputs), "model": to_json(model)}


def _refitted_values(answers: Placed) -> dict[str, list[Any]]:
    """List the values of each parameter that is not the same in all the answers."""
    if len({answer.result.attrs.get("model") for _, answer in answers}) == 1:
        return {}
    models = [record(answer.result, "model").get("parameters", {}) for _, answer in answers]
    values = {name: [model.get(name, {}).get("value") for model in models] for name in models[0]}
    return {name: row for name, row in values.items() if any(value != row[0] for value in row)}


def _with_differences(
    result: xr.Dataset, draws: Mapping[str, Draws], dims: Sequence[str], averaging: Averaging
) -> xr.Dataset:
    for name in layout_of(result).headlines:
        if name not in draws:
            continue
        axes = [2 + result[name].dims.index(dim) for dim in dims]
        values = np.moveaxis(draws[name].values, axes, range(2, 2 + len(axes)))
        values = values.reshape(*values.shape[:2], -1, *values.shape[2 + len(axes) :])
        flat = attrs.evolve(draws[name], values=values)
        result = with_differences(result, name, dims, flat, averaging, flat.candidates)
    return result

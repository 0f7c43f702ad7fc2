"""Joining the answers and the warnings at each value of a sweep into one result.

The runner comes here when every piece of one group's sweep has been answered. With no sweep, the
one answer passes through unchanged.

Three entries of a check's ``about`` are read here.

- ``kind`` groups checks whose messages differ only in the numbers that they quote.
- ``at`` names the value at which a check failed, if its question took several values at once.
- ``unplaced`` is then its message without that value.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.sweeps import Sweep
from stt_core.checks import Check
from stt_core.layouts import layout_of
from stt_core.result import add_warnings, check_attributes, checks_of, record, to_json, with_inputs
from stt_core.study.draws import Answer, Draws, with_differences
from stt_core.study.grid import Place, corner_of, count_values, sizes_of, stack_results
from stt_core.study.specification import Averaging
from stt_core.study.sweeps import Refusal, SweptEstimates, parameters_among

MOST_COMPARED = 50
"""The most values of a sweep among which the differences are given."""

_MOST_WARNINGS = 25


class PlacedAnswer(NamedTuple):
    """An answer, and the place in the whole grid that it is for."""

    place: Place
    answer: Answer


def join_question_answers(
    swept: SweptEstimates, pieces: Sequence[PlacedAnswer], refusals: Sequence[Refusal]
) -> Answer:
    """Give a question's result the sweep's dimensions, and its headlines their differences."""
    return _join(swept, swept.grid, pieces, refusals)


def join_step_answers(swept: SweptEstimates, pieces: Sequence[PlacedAnswer]) -> Answer:
    """Give a step's own result the dimensions along which it was run again, if there are any."""
    dims = [dim for dim in swept.grid.dims if dim in swept.refitted_dims]
    first = pieces[0].answer
    if not dims or all(piece.answer.result is first.result for piece in pieces):
        return first
    coords = {dim: swept.grid.coords[dim] for dim in dims}
    shape = tuple(len(coords[dim]) for dim in dims)
    grid = attrs.evolve(swept.grid, dims=tuple(dims), shape=shape, coords=coords)
    # Pieces that differ only along other dimensions have the same result.
    distinct = {}
    for piece in pieces:
        place = {dim: piece.place[dim] for dim in dims}
        distinct[tuple(place.values())] = PlacedAnswer(place, piece.answer)
    return _join(swept, grid, list(distinct.values()), [])


def has_differences(grid: Sweep, averaging: Averaging) -> bool:
    """Say whether a sweep's headlines get the differences among its values."""
    return not averaging.by and 1 < math.prod(grid.shape) <= MOST_COMPARED


def _join(
    swept: SweptEstimates, grid: Sweep, pieces: Sequence[PlacedAnswer], refusals: Sequence[Refusal]
) -> Answer:
    """Put the pieces of one result together on this grid."""
    place, answer = pieces[0]
    if not grid.dims:
        return answer
    covers_grid = count_values(place) == math.prod(grid.shape)
    is_complete = covers_grid and set(grid.dims) <= set(answer.result.dims)
    if is_complete and not swept.study.sweep:  # Its arrays were given as the values themselves.
        checks = checks_of(answer.result)
        result = answer.result
    else:
        pieces = sorted(pieces, key=_grid_order)
        checks = _locate_checks(grid, pieces, sorted(refusals, key=_grid_order))
        grid, pieces = _with_free_dimension_names(grid, pieces)
        answer = _stack_answers(grid, pieces)
        result = answer.result.assign_attrs(_joined_record(swept, pieces))

    without_checks = result.assign_attrs(check_attributes([]))
    result = add_warnings(without_checks, checks)
    result = with_inputs(result, sweep=grid.dims)
    if has_differences(grid, swept.study.averaging):
        result = _with_headline_differences(result, answer.draws, grid.dims, swept.study.averaging)
    return Answer(result, answer.draws)


def _grid_order(placed: PlacedAnswer | Refusal) -> tuple[int, ...]:
    return tuple(corner_of(placed.place).values())


# The numbers


def _with_free_dimension_names(
    grid: Sweep, pieces: Sequence[PlacedAnswer]
) -> tuple[Sweep, Sequence[PlacedAnswer]]:
    """Add ``_value`` to the name of a dimension that this kind of result has for itself."""
    first_place, first_answer = pieces[0]
    taken = {*first_answer.result.variables, *first_answer.result.dims}
    new_names = {dim: dim for dim in grid.dims}
    for dim in grid.dims:
        if dim in taken and not isinstance(first_place[dim], slice):
            name = f"{dim}_value"
            while name in taken or name in new_names.values():
                name += "_"
            new_names[dim] = name
    if all(name == dim for dim, name in new_names.items()):
        return grid, pieces

    coords = {}
    for name, labels in grid.coords.items():
        dims = [new_names[dim] for dim in labels.dims]
        coords[new_names.get(name, name)] = xr.Variable(dims, labels.values)
    renamed_pieces = []
    for place, answer in pieces:
        renamed_place = {new_names[dim]: side for dim, side in place.items()}
        renamed_pieces.append(PlacedAnswer(renamed_place, answer))
    return attrs.evolve(grid, dims=tuple(new_names.values()), coords=coords), renamed_pieces


def _stack_answers(grid: Sweep, pieces: Sequence[PlacedAnswer]) -> Answer:
    """Stack the results, and the draws of their headlines, on the grid."""
    sizes = sizes_of(grid)
    result = stack_results([(place, answer.result) for place, answer in pieces], sizes)
    last_dims = [dim for dim in ("bound", "draw") if dim in result.dims and dim not in sizes]
    result = result.transpose(..., *sizes, *last_dims).assign_coords(grid.coords)

    draws = {}
    for name in layout_of(pieces[0].answer.result).headlines:
        placed_draws = []
        for place, answer in pieces:
            if name in answer.draws:
                placed_draws.append((place, _labelled_draws(answer, name)))
        if not placed_draws:
            continue
        joined = stack_results(placed_draws, sizes)
        labels = {dim: result[dim] for dim in joined.indexes if dim in result.indexes}
        joined = joined.reindex(labels)
        values = joined[name].transpose("_candidate", "_draw", *result[name].dims).values
        draws[name] = Draws(values, joined["_candidate"].values.tolist(), joined["_draw"].values)
    return Answer(result, draws)


def _labelled_draws(answer: Answer, name: str) -> xr.Dataset:
    """Write one variable's draws as a Dataset, so that they can be stacked like a result."""
    draws = answer.draws[name]
    dims = answer.result[name].dims
    labels = {dim: answer.result.variables[dim] for dim in dims if dim in answer.result.variables}
    return xr.Dataset(
        {name: (("_candidate", "_draw", *dims), draws.values)},
        {**labels, "_candidate": np.array(draws.candidates), "_draw": draws.numbers},
    )


def _with_headline_differences(
    result: xr.Dataset, draws: Mapping[str, Draws], dims: Sequence[str], averaging: Averaging
) -> xr.Dataset:
    """Add each headline's differences among the sweep's values, as if those were groups."""
    start = 2  # The first two axes of draws are the candidate and the draw.
    stop = start + len(dims)
    for name in layout_of(result).headlines:
        if name not in draws:
            continue
        sweep_axes = [start + result[name].dims.index(dim) for dim in dims]
        values = np.moveaxis(draws[name].values, sweep_axes, range(start, stop))
        values = values.reshape(*values.shape[:start], -1, *values.shape[stop:])
        by_value = attrs.evolve(draws[name], values=values)
        result = with_differences(result, name, dims, by_value, averaging, by_value.candidates)
    return result


# The record


def _joined_record(swept: SweptEstimates, pieces: Sequence[PlacedAnswer]) -> dict[str, Any]:
    """Keep the first value's record, with all the values of each swept or refitted parameter."""
    first_result = pieces[0].answer.result
    inputs: dict[str, Any] = {}
    for text in dict.fromkeys(piece.answer.result.attrs["inputs"] for piece in pieces):
        inputs = record(first_result.assign_attrs(inputs=text), "inputs") | inputs
    inputs["first_answered"] = corner_of(pieces[0].place)

    swept_values = _swept_parameter_values(swept)
    model = record(first_result, "model")
    for name in swept_values.keys() & model.get("parameters", {}).keys():
        model["parameters"][name]["value"] = swept_values[name]
    for name, values in _refitted_values(pieces).items():
        if name not in swept_values:
            model["parameters"][name]["value"] = values

    attributes = dict(first_result.attrs)
    attributes.pop("curves", None)  # These two hold only at the first value.
    attributes.pop("finding", None)
    return attributes | {"inputs": to_json(inputs), "model": to_json(model)}


def _swept_parameter_values(swept: SweptEstimates) -> dict[str, Any]:
    """Return all the values of each parameter that is swept, or was given as an array."""
    values = {name: value for name, value in swept.first.model.values.items() if np.ndim(value)}
    for name, quantities in swept.moved.items():
        values |= dict.fromkeys(parameters_among(quantities), swept.study.sweep[name])
    return values


def _refitted_values(pieces: Sequence[PlacedAnswer]) -> dict[str, list[Any]]:
    """List the values of each parameter that is not the same in all the pieces."""
    results = [piece.answer.result for piece in pieces]
    if len({result.attrs.get("model") for result in results}) == 1:
        return {}
    by_piece = [record(result, "model").get("parameters", {}) for result in results]
    changing = {}
    for name in by_piece[0]:
        values = [parameters.get(name, {}).get("value") for parameters in by_piece]
        if any(value != values[0] for value in values):
            changing[name] = values
    return changing


# The warnings


@attrs.define(eq=False)
class _Recurring:
    """The first of some checks of one kind, and the places that have any of them."""

    check: Check
    places: list[Place] = attrs.field(factory=list)
    is_partial: bool = False  # Whether it holds in only part of some place.


def _locate_checks(
    grid: Sweep, pieces: Sequence[PlacedAnswer], refusals: Sequence[Refusal]
) -> list[Check]:
    """Keep the first check of each kind, and say where in the sweep it failed."""
    by_kind: dict[tuple[str, ...], _Recurring] = {}
    for place, answer in pieces:
        for check in checks_of(answer.result):
            recurring = by_kind.setdefault(_kind_of(check), _Recurring(check))
            recurring.places.append(place)
            if "at" in check.about:
                recurring.is_partial = True
    failures = []
    others = []
    for recurring in by_kind.values():
        if recurring.check.outcome == "failed":
            failures.append(recurring)
        else:
            others.append(recurring.check)

    is_empty = _flag_places(grid, [refusal.place for refusal in refusals])
    located = []
    if refusals:
        located.append(_left_empty_warning(grid, is_empty, refusals[0]))
    for recurring in failures[:_MOST_WARNINGS]:
        located.append(_with_location(grid, recurring, is_empty))
    if len(failures) > _MOST_WARNINGS:
        places = []
        for recurring in failures[_MOST_WARNINGS:]:
            places += recurring.places
        message = "There are further warnings. Run a value alone for its own."
        located += grid.warning(_flag_places(grid, places), message)

    # Of the checks that did not fail, the first of each topic and outcome is enough.
    first_of_topic = {(check.topic, check.outcome): check for check in reversed(others)}
    return [*located, *reversed(first_of_topic.values())]


def _kind_of(check: Check) -> tuple[str, ...]:
    """Return what is the same in every check of one kind, wherever in the sweep it is made.

    A check whose message quotes numbers says its ``kind``. Any other goes by its message.
    """
    about = {key: value for key, value in check.about.items() if key not in ("at", "unplaced")}
    if "kind" not in about:
        about["message"] = check.about.get("unplaced", check.message)
    return check.topic, check.outcome, *map(str, sorted(about.items()))


def _flag_places(grid: Sweep, places: Sequence[Place]) -> Any:
    """Return an array with the grid's shape, which is true at each of these places."""
    flags = np.zeros(grid.shape, bool)
    for place in places:
        index = tuple(place[dim] for dim in grid.dims)
        flags[index] = True
    return flags


def _left_empty_warning(grid: Sweep, is_empty: Any, first: Refusal) -> Check:
    message = "There is no answer"
    if is_empty.sum() > 1:
        message += f", and {is_empty.sum():,} values are left empty"
    return grid.warning(is_empty, f"{message}. {first.reason}")[0]


def _with_location(grid: Sweep, recurring: _Recurring, is_empty: Any) -> Check:
    """Begin a warning with where it holds: at one value, in part of the sweep, or all along it."""
    check = recurring.check
    if "at" in check.about:
        if len(recurring.places) == 1:
            return check
        example = check.about["at"]
        return check.reworded(f"In part of the sweep, as at {example}: {check.about['unplaced']}")

    flags = _flag_places(grid, recurring.places)
    first_value = grid.at(np.argwhere(flags)[0])
    quotes_numbers = "kind" in check.about
    holds_everywhere = (flags | is_empty).all() and not recurring.is_partial
    if holds_everywhere:
        if quotes_numbers and flags.sum() > 1:
            return check.reworded(f"All along the sweep, as at {first_value}: {check}")
        return check

    is_about_a_block = count_values(recurring.places[0]) > 1 and not quotes_numbers
    if is_about_a_block:
        return check.reworded(f"In part of the sweep: {check}")
    if flags.sum() == 1:
        return check.reworded(f"At {first_value}: {check}")
    return check.reworded(f"In part of the sweep, as at {first_value}: {check}")

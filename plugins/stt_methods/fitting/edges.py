"""Whether the edge of a formula's domain, and not the data, holds an estimate where it is."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from stt_core import Check
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.fitting.kinks import find_corners, last_passing_value, nudges
from stt_methods.fitting.parameter_checks import parameter_check
from stt_methods.fitting.problem import Problem, only_member
from stt_methods.numerics.optimiser import Flags

_NEAR = 5  # Standard errors. Profiles and refits can go about this far.


class Edge(NamedTuple):
    """A value of one parameter, beyond which there is no likelihood.

    Attributes:
        parameter: The parameter's position in a point.
        value: Its last value that has a likelihood.
        side: -1 if there is no likelihood below the value, and 1 if there is none above it.
        undefined_rows: The number of rows in which the formula is undefined there. With 0 it is
            defined, but gives a mean that the errors do not allow.
        is_reached: Whether the estimate is on the edge. If not, its interval ends there.
    """

    parameter: int
    value: float
    side: int
    undefined_rows: int
    is_reached: bool


def nearby_edges(problem: Problem, point: Array, errors: Array) -> list[Edge]:
    """Find the edges that the estimate is on, or that are within a few standard errors of it."""
    is_on_edge = find_corners(problem, point[None], only_member(1)).edge[0]
    nudge = nudges(problem, point)
    reach = np.fmax(_NEAR * errors, nudge)
    edges = []
    for index, axis in enumerate(np.eye(len(problem.free), len(point))):
        for side in (-1, 1):
            outwards = side * nudge * axis
            if is_on_edge[index] and np.isinf(problem.loss_at(point + outwards)):
                undefined_rows = _count_undefined_rows(problem, point + outwards)
                # A rate that is defined in every row is only too stiff to integrate.
                if undefined_rows or problem.duration is None:
                    edges.append(Edge(index, point[index], side, undefined_rows, is_reached=True))
                continue

            furthest = np.clip(point + side * reach * axis, problem.lower, problem.upper)
            if not _count_undefined_rows(problem, furthest):
                continue
            is_defined = partial(_is_defined, problem)
            value = last_passing_value(is_defined, point[None], index, furthest[[index]])[0]
            on_edge = np.where(axis, value, point)
            undefined_rows = _count_undefined_rows(problem, on_edge + outwards)
            # A limit that all rows share is the parameter's own, as 0 is for sqrt(k).
            if undefined_rows < len(problem.weights):
                edges.append(Edge(index, value, side, undefined_rows, is_reached=False))
    return edges


def _has_no_value(problem: Problem, points: Array) -> Flags:
    """Flag where (point, row) the formula has no value. A rate is taken at the initial state."""
    unintegrated = attrs.evolve(problem, duration=None)
    return np.asarray(np.isnan(unintegrated.predict(points[None])[0]))


def _count_undefined_rows(problem: Problem, point: Array) -> int:
    """Count the rows in which the formula has no value at this point."""
    return int(_has_no_value(problem, point[None]).sum())


def _is_defined(problem: Problem, points: Array) -> Flags:
    """Flag the points at which the formula has a value in every row."""
    return np.asarray(~_has_no_value(problem, points).any(axis=1))


def is_binding(problem: Problem, point: Array, edge: Edge, rise: float) -> bool:
    """Say whether some point on an edge has a loss within ``rise`` of the estimate's."""
    if edge.is_reached:
        return True
    held = np.arange(len(point)) == edge.parameter
    on_edge = np.where(held, edge.value, point)
    edge_loss = problem.loss_at(on_edge)
    refit = problem.solve(on_edge[None], held=held, iterations=30)
    outwards = edge.side * held * nudges(problem, point)
    # The edge may have moved with the other parameters.
    is_still_on_edge = not _is_defined(problem, refit.point + outwards)[0]
    if is_still_on_edge:
        edge_loss = min(edge_loss, refit.loss[0])
    return bool(edge_loss < problem.loss_at(point) + rise)


def edge_warning(problem: Problem, names: Sequence[str], edge: Edge) -> Check:
    """Return a warning that says what holds a parameter at an edge, and how to free it."""
    direction = "below" if edge.side < 0 else "above"
    if edge.is_reached:
        effect = f"is held at {edge.value:.6g}, and has no standard error"
    else:
        effect = f"may be held near {edge.value:.6g}, where its interval is cut short"
    if edge.undefined_rows:
        cause = (
            f"The formula's domain sets that limit, and not the data: {direction} it, the formula "
            f"is undefined in {edge.undefined_rows} of the {len(problem.weights)} rows. Say what "
            "the response is there, as sqrt(max(x, 0)) does for sqrt(x); or, if the limit is "
            f"meant, state it with {format_setting('bounds')}."
        )
    else:
        cause = (
            f"That is the edge of the likelihood's domain: {direction} it, the formula gives "
            f"a mean that {problem.family.name} errors do not allow. Keep the mean in range, "
            "as max(x, 0) or exp(x) does."
        )
    return parameter_check([names[edge.parameter]], after=f" {effect}. {cause}")

"""Whether the edge of a formula's domain, and not the data, holds an estimate where it is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from stt_core import Check
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.fitting.kinks import corners, last_value, nudges
from stt_methods.fitting.problem import Problem
from stt_methods.numerics.optimiser import Flags

_NEAR = 5  # Standard errors. Profiles and refits can go about this far.


class Edge(NamedTuple):
    """A value of one parameter, beyond which there is no likelihood.

    Attributes:
        side: -1 if that is so below the value, and 1 if above.
        rows: The number of rows in which the formula is undefined there. With 0 it is defined, but
            gives a mean that the errors do not allow.
        is_reached: Whether the estimate is on the edge. If not, its interval ends there.
    """

    parameter: int
    value: float
    side: int
    rows: int
    is_reached: bool


def nearby_edges(problem: Problem, point: Array, errors: Array) -> list[Edge]:
    """Find the edges that the estimate is on, or that are within a few standard errors of it."""
    is_touching = corners(problem, point[None], np.zeros(1, np.intp)).edge[0]
    nudge = nudges(problem, point)
    reach = np.fmax(_NEAR * errors, nudge)
    edges = []
    for index, axis in enumerate(np.eye(len(problem.free), len(point))):
        for side in (-1, 1):
            outwards = side * nudge * axis
            if is_touching[index] and np.isinf(problem.loss((point + outwards)[None])[0]):
                rows = int(_undefined_rows(problem, (point + outwards)[None])[0])
                if rows or problem.duration is None:  # Else it is only that the rate is stiff.
                    edges.append(Edge(index, point[index], side, rows, is_reached=True))
                continue
            beyond = np.clip(point + side * reach * axis, problem.lower, problem.upper)[None]
            if not _undefined_rows(problem, beyond)[0]:
                continue
            is_defined = partial(_is_defined, problem)
            value = last_value(is_defined, point[None], index, beyond[:, index])[0]
            rows = int(_undefined_rows(problem, (np.where(axis, value, point) + outwards)[None])[0])
            # A limit that all rows share is the parameter's own, as 0 is for sqrt(k).
            if rows < len(problem.weights):
                edges.append(Edge(index, value, side, rows, is_reached=False))
    return edges


def _undefined_rows(problem: Problem, points: Array) -> Array:
    """Count the rows in which the formula has no value. A rate is taken at the initial state."""
    values = attrs.evolve(problem, duration=None).predict(points[None])[0]
    return np.asarray(np.isnan(values).sum(axis=1))


def _is_defined(problem: Problem, points: Array) -> Flags:
    return np.asarray(_undefined_rows(problem, points) == 0)


def is_binding(problem: Problem, point: Array, edge: Edge, rise: float) -> bool:
    """Say whether some point on an edge fits within ``rise`` of the estimate's loss."""
    if edge.is_reached:
        return True
    held = np.arange(len(point)) == edge.parameter
    on_edge = np.where(held, edge.value, point)[None]
    loss = problem.loss(on_edge)[0]
    refitted = problem.solve(on_edge, held=held, iterations=30)
    outwards = edge.side * held * nudges(problem, point)
    if not _is_defined(problem, refitted.point + outwards)[0]:
        loss = min(loss, refitted.loss[0])
    return bool(loss < problem.loss(point[None])[0] + rise)


def edge_warnings(problem: Problem, names: Sequence[str], edges: Sequence[Edge]) -> Iterator[str]:
    """Say what holds each parameter, and how to free it."""
    for edge in edges:
        name = names[edge.parameter]
        direction = "below" if edge.side < 0 else "above"
        if edge.is_reached:
            effect = f"{name} is held at {edge.value:.6g}, and has no standard error"
        else:
            effect = f"{name} may be held near {edge.value:.6g}, where its interval is cut short"
        if edge.rows:
            cause = (
                f"The formula's domain sets that limit, and not the data: {direction} it, the "
                f"formula is undefined in {edge.rows} of the {len(problem.weights)} rows. Say what "
                "the response is there, as sqrt(max(x, 0)) does for sqrt(x); or, if the limit is "
                f"meant, state it with {format_setting('bounds')}."
            )
        else:
            cause = (
                f"That is the edge of the likelihood's domain: {direction} it, the formula gives "
                f"a mean that {problem.family.name} errors do not allow. Keep the mean in range, "
                "as max(x, 0) or exp(x) does."
            )
        yield Check.failed("Parameters", f"{effect}. {cause}", parameters=name)

"""Projection matrices of species that have stages, and their long-run growth."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain

import numpy as np

from stt_core import InputError, Process
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values, formula_tokens, has_definitions, parse_formula
from stt_methods.landscapes.stepping import Stepper

_REMOVED = 1e-280


def when_rare(
    stepper: Stepper, values: Values, species: Sequence[Sequence[str]], size: Values
) -> list[Array]:
    """Give each species' matrix (..., to, from), with all of them rare at once.

    ``size`` has each species' rare density, by its first stage.
    """
    columns: list[list[Array]] = [[] for _ in species]
    for at in range(max(map(len, species))):
        rare = {
            state: size[stages[0]] * (1.0 if place == at else 1e-100)
            for stages in species
            for place, state in enumerate(stages)
        }
        outputs = stepper.outputs({**values, **rare}, 0.0)
        for own, stages in zip(columns, species, strict=True):
            own += [outputs[state] / size[stages[0]] for state in stages if at < len(stages)]
    stacked = (np.stack(np.broadcast_arrays(*own), axis=-1) for own in columns)
    return [
        one.reshape(*one.shape[:-1], len(s), -1).mT for one, s in zip(stacked, species, strict=True)
    ]


def leading(matrices: Array) -> tuple[Array, Array]:
    """Give the eigenvalue with the largest real part, and its stable stage distribution."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0], np.ones(matrices.shape[:-1])
    values, vectors = np.linalg.eig(np.nan_to_num(matrices, posinf=0, neginf=0))
    at = values.real.argmax(axis=-1)[..., None]
    vector = np.abs(np.take_along_axis(vectors, at[..., None], -1)[..., 0])
    value = np.take_along_axis(values.real, at, -1)[..., 0]
    is_known = np.isfinite(matrices).all(axis=(-2, -1))
    return np.where(is_known, value, np.nan), vector / vector.sum(axis=-1, keepdims=True)


def _terms(process: Process, absent: Collection[str]) -> Iterator[Callable[[Values], Array]]:
    """Split a formula at the plus and minus signs outside all brackets."""
    if process.text is None or has_definitions(process.text):
        yield process
        return
    tokens = formula_tokens(process.text)
    depth = 0
    start = 0
    for (kind, before, _), (_, token, at) in zip([("", "", 0), *tokens], tokens, strict=False):
        depth += (token == "(") - (token == ")")
        if token in "+-" and not depth and (kind in ("name", "number") or before == ")"):
            yield parse_formula(process.text[start:at]).without(absent)
            start = at
    yield parse_formula(process.text[start:]).without(absent)


def per_capita(
    stepper: Stepper, values: Values, stages: Sequence[str], shape: Sequence[int]
) -> Array:
    """Write a species' outputs as a matrix (to, from, ...) times its densities, as they are.

    ``values`` holds the derived quantities too. A term belongs to the stage that it vanishes with,
    unless it is a sum of each stage's own part.
    """
    matrix = np.zeros((len(stages), len(stages), *shape))
    removed = dict.fromkeys(stages, _REMOVED)
    for row, state in enumerate(stages):
        terms = (_terms(process, stepper.absent) for process in stepper.processes[state])
        for term in chain.from_iterable(terms):
            whole = term(values)
            parts = [term({**values, **removed, one: values[one]}) for one in stages]
            if not np.allclose(sum(parts), whole, rtol=1e-6, atol=0):
                needs = [
                    np.all(abs(term({**values, k: _REMOVED})) <= 1e-6 * abs(whole)) for k in stages
                ]
                # A loss, such as to crowding by another stage, is the stage's own.
                if not needs[row] and sum(needs) != 1:
                    raise InputError(
                        f"The series partition is not defined, since a term of {state} cannot be "
                        "traced to one stage. Give each stage its own term, or leave out factors."
                    )
                source = row if needs[row] else int(np.argmax(needs))
                parts = [0.0 * whole for _ in stages]
                parts[source] = whole
            for column, part in enumerate(parts):
                matrix[row, column] += part / values[stages[column]]
    return matrix


def long_run_growth(matrices: Array, interval: float | None) -> Array:
    """Give the log growth rate under a series of matrices (step, ..., to, from), played in a cycle.

    With an ``interval``, they are rates of change that each last that long.
    """
    from scipy.linalg import expm

    steps = len(matrices)
    logs = np.zeros(matrices.shape[1:-2])
    if interval is None:
        matrices = matrices
    else:
        matrices = expm(np.nan_to_num(matrices) * interval)
    with np.errstate(all="ignore"):
        while len(matrices) > 1:  # Neighbours are multiplied in pairs, and scaled to stay finite.
            even = len(matrices) // 2 * 2
            products = matrices[1:even:2] @ matrices[:even:2]
            sizes = np.maximum(np.abs(products).max(axis=(-2, -1), keepdims=True), 1e-300)
            logs += np.log(sizes[..., 0, 0]).sum(axis=0)
            matrices = np.concatenate([products / sizes, matrices[even:]])
        return np.asarray((logs + np.log(leading(matrices[0])[0])) / steps / (interval or 1))

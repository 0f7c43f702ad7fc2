"""A whole model's terms, as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.averaging.averagers import nonlinearity
from stt_core.averaging.expectation import not_finite_error
from stt_core.errors import InputError
from stt_core.interfaces.averager import Averager, Terms
from stt_core.interfaces.local_model import LocalModel, Process
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.variation.pointwise import number_at, variation_at

MAX_VARYING = 32
MAX_LISTED = 200  # Inputs with no variance have terms too, all of which are 0.

_MECHANISMS = {
    ("density",): "variance in density",
    ("environment",): "variance in environment",
    ("competition",): "variance in competition",
    ("density", "density"): "covariance between species",
    ("density", "environment"): "covariance between density and environment",
    ("competition", "environment"): "covariance between environment and competition",
    ("competition", "density"): "covariance between density and competition",
    ("environment", "environment"): "covariance between environments",
    ("competition", "competition"): "covariance between competitive responses",
    (): "higher-order",
}
MECHANISMS = tuple(_MECHANISMS.values())


def mechanism_name(roles: Sequence[str | None]) -> str:
    """Return the mechanism of a term whose variables have these roles; empty if any has none."""
    if None in roles:
        return ""
    return _MECHANISMS[tuple(sorted(map(str, roles)))]


class Term(NamedTuple):
    """One term of the transition. The higher-order term has no ``pair``."""

    process: str
    pair: tuple[str, str] | None

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.pair or ()))

    @property
    def kind(self) -> str:
        return ("higher-order", "variance", "covariance")[len(self.variables)]

    @property
    def name(self) -> str:
        inside = ",".join(self.variables)
        what = ("higher-order", f"Var({inside})", f"Cov({inside})")[len(self.variables)]
        return f"{self.process}:{what}"


def varying_inputs(process: Process, model: LocalModel, names: Sequence[str]) -> list[str]:
    """List those of ``names`` that the process uses, in the model's order."""
    return [name for name in model.inputs if name in names and name in process.inputs]


def list_terms(model: LocalModel, names: Sequence[str]) -> list[Term]:
    """List each process's variances, its covariances, and then its higher-order term."""
    if len(names) > MAX_LISTED:
        raise InputError(f"{len(names)} inputs have a mean, and the limit is {MAX_LISTED}.")
    pairs: dict[str, set[tuple[str, str]]] = {}
    for process in model.processes:
        own = combinations_with_replacement(varying_inputs(process, model, names), 2)
        pairs.setdefault(process.name, set()).update(own)
    terms = []
    for name, found in pairs.items():
        ordered = sorted(found, key=lambda p: (p[0] != p[1], *map(model.inputs.index, p)))
        terms += [Term(name, pair) for pair in (*ordered, None)]
    return terms


def term_coordinates(model: LocalModel, terms: Sequence[Term]) -> dict[str, Any]:
    """Return the ``term`` dimension's labels."""
    columns = {
        "term": [term.name for term in terms],
        "process": [term.process for term in terms],
        "kind": [term.kind for term in terms],
        "label": [model.labels.get(term.name, "") for term in terms],
        "mechanism": [mechanism_name([model.role(n) for n in term.variables]) for term in terms],
    }
    labels = {name: ("term", np.array(values, dtype=str)) for name, values in columns.items()}
    return labels | variable_coordinates(terms)


def variable_coordinates(terms: Sequence[Term]) -> dict[str, Any]:
    """Label each term with its two variables: the same for a variance, and empty for no pair."""
    pairs = np.array([term.pair or ("", "") for term in terms], dtype=str).reshape(-1, 2)
    return {"first_variable": ("term", pairs[:, 0]), "second_variable": ("term", pairs[:, 1])}


@attrs.frozen(eq=False)
class Split:
    """A decomposition before it is labelled. A sweep's axes come last."""

    mean_field: Array  # (output,)
    gross: Array  # (output,): the processes' absolute mean fields, added up.
    contribution: Array  # (method, term, output)
    error: Array  # (method, output)
    warnings: tuple[str, ...]


def input_means(model: LocalModel, variation: SpatialVariation, fixed: Values) -> dict[str, Any]:
    """Return the mean or fixed value of every input."""
    means = {**fixed, **{name: variation.mean_of(name) for name in variation.names}}
    model.require(means)
    return means


def with_variance(variation: SpatialVariation) -> list[str]:
    """Name the inputs that really vary, at any point of a sweep."""
    return [name for name in variation.names if np.any(variation.covariance_of(name, name))]


def compute_terms(
    model: LocalModel,
    variation: SpatialVariation,
    averagers: Sequence[Averager],
    means: Values,
    shape: tuple[int, ...] = (),
    listed: Sequence[str] = (),
) -> Split:
    """Compute every term by every method, over a sweep of this shape.

    Any ``listed`` inputs have terms, which are 0 for those that do not vary.
    """
    position = {term: at for at, term in enumerate(list_terms(model, listed or variation.names))}
    varying = with_variance(variation)
    if len(varying) > MAX_VARYING:
        raise InputError(f"{len(varying)} inputs vary, and the limit is {MAX_VARYING}.")
    outputs = len(model.outputs)
    mean_field = np.zeros((outputs, *shape))
    gross = np.zeros((outputs, *shape))
    contribution = np.zeros((len(averagers), len(position), outputs, *shape))
    error = np.zeros((len(averagers), outputs, *shape))
    warnings: list[str] = []
    for process in model.processes:
        output = model.outputs.index(process.output)
        centre = process(means)
        if not np.isfinite(centre).all():
            raise not_finite_error(process, means, ~np.isfinite(centre), "The mean field")
        mean_field[output] += centre
        gross[output] += np.abs(centre)
        names = varying_inputs(process, model, varying)
        for method, averager in enumerate(averagers if names else ()):
            terms = _average(
                averager, process, variation.seen_by(process.name), names, means, shape
            )
            for pair, value in [*terms.pairs.items(), (None, terms.higher_order)]:
                if not np.isfinite(value).all():
                    raise not_finite_error(process, means, ~np.isfinite(value), "The average")
                contribution[method, position[Term(process.name, pair)], output] += value
            error[method, output] += terms.error
            warnings += terms.warnings
    return Split(mean_field, gross, contribution, error, tuple(warnings))


def _average(
    averager: Averager,
    process: Process,
    variation: SpatialVariation,
    names: Sequence[str],
    means: Values,
    shape: tuple[int, ...],
) -> Terms:
    """Find any averager's terms over a whole sweep, with each pair in the model's order."""
    if averager.vectorised or not shape:
        return _in_order(averager.average(process, variation, names, means), names, averager)
    points = []
    for place in np.ndindex(shape):
        own = {name: np.asarray(number_at(mean, shape, place)) for name, mean in means.items()}
        found = averager.average(process, variation_at(variation, shape, place), names, own)
        points.append(_in_order(found, names, averager))
    return Terms(
        {pair: np.reshape([p.pairs[pair] for p in points], shape) for pair in points[0].pairs},
        np.reshape([point.higher_order for point in points], shape),
        np.reshape([point.error for point in points], shape),
        tuple(warning for point in points for warning in point.warnings),
    )


def _in_order(terms: Terms, names: Sequence[str], averager: Averager) -> Terms:
    pairs: dict[tuple[str, str], Any] = dict.fromkeys(combinations_with_replacement(names, 2), 0.0)
    for given, value in terms.pairs.items():
        pair = given if given in pairs else given[::-1]
        if pair not in pairs:
            raise InputError(
                f"The averager {averager.name!r} gives a term for {given!r}, which is not a pair "
                f"of the inputs that vary ({', '.join(names)})."
            )
        pairs[pair] = pairs[pair] + value
    return attrs.evolve(terms, pairs=pairs)


def factors(
    model: LocalModel,
    variation: SpatialVariation,
    means: Values,
    shape: tuple[int, ...],
    listed: Sequence[str],
) -> tuple[Array, Array]:
    """Give each term's nonlinearity (term, output) and variation (term,), before a sweep's axes."""
    terms = list_terms(model, listed)
    curvature = np.zeros((len(terms), len(model.outputs), *shape))
    spread = np.zeros((len(terms), *shape))
    for at, term in enumerate(terms):
        if term.pair is None:
            continue
        if set(term.pair) <= set(variation.names):
            spread[at] = variation.seen_by(term.process).covariance_of(*term.pair)
        for process in model.processes:
            if process.name == term.process and set(term.pair) <= set(process.inputs):
                value = nonlinearity(process, means, *term.pair)
                output = model.outputs.index(process.output)
                curvature[at, output] = np.where(np.isfinite(value) | (spread[at] != 0), value, 0)
    return curvature + 0.0, spread

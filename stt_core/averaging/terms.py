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

# By the roles of a term's variables, in alphabetical order.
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
    """Name the ecological mechanism that a term stands for.

    Args:
        roles: The role of each of the term's variables, in any order: "density", "environment",
            "competition" or ``None``. The higher-order term has no variables.

    Returns:
        One of ``MECHANISMS``, such as "variance in density". It is empty if any role is ``None``.
    """
    if None in roles:
        return ""
    sorted_roles = sorted(str(role) for role in roles)
    return _MECHANISMS[tuple(sorted_roles)]


class Term(NamedTuple):
    """One term of the transition.

    Attributes:
        process: The name of the process that it belongs to.
        pair: One input twice for a variance, or two inputs for a covariance. The higher-order term
            has ``None``.
    """

    process: str
    pair: tuple[str, str] | None

    @property
    def variables(self) -> tuple[str, ...]:
        """The distinct inputs in ``pair``: none, one or two."""
        if not self.pair:
            return ()
        first, second = self.pair
        if first == second:
            return (first,)
        return (first, second)

    @property
    def kind(self) -> str:
        """One of "variance", "covariance" and "higher-order"."""
        if not self.variables:
            return "higher-order"
        if len(self.variables) == 1:
            return "variance"
        return "covariance"

    @property
    def name(self) -> str:
        """The term's label in a result, such as "grazing:Cov(R,C)"."""
        if not self.pair:
            return f"{self.process}:higher-order"
        first, second = self.pair
        if first == second:
            return f"{self.process}:Var({first})"
        return f"{self.process}:Cov({first},{second})"


def varying_inputs(process: Process, model: LocalModel, names: Sequence[str]) -> list[str]:
    """List the varying inputs that one process uses.

    Args:
        process: One of the model's processes.
        model: The model.
        names: The inputs that vary, in any order.

    Returns:
        Those of ``names`` that are inputs of the process, in the model's order.
    """
    return [name for name in model.inputs if name in names and name in process.inputs]


def list_terms(model: LocalModel, names: Sequence[str]) -> list[Term]:
    """List a model's terms, in the order that results have them.

    Args:
        model: The local model. Processes of the same name in different outputs share their terms.
        names: The inputs that vary. There may be at most 200.

    Returns:
        For each process in turn: its variances, its covariances and its higher-order term.
    """
    if len(names) > MAX_LISTED:
        raise InputError(f"{len(names)} inputs have a mean, and the limit is {MAX_LISTED}.")
    pairs_by_process: dict[str, set[tuple[str, str]]] = {}
    for process in model.processes:
        inputs = varying_inputs(process, model, names)
        pairs = pairs_by_process.setdefault(process.name, set())
        pairs.update(combinations_with_replacement(inputs, 2))

    def variances_first(pair: tuple[str, str]) -> tuple[bool, int, int]:
        first, second = pair
        is_covariance = first != second
        return is_covariance, model.inputs.index(first), model.inputs.index(second)

    terms = []
    for process_name, pairs in pairs_by_process.items():
        for pair in sorted(pairs, key=variances_first):
            terms.append(Term(process_name, pair))
        terms.append(Term(process_name, None))
    return terms


def term_coordinates(model: LocalModel, terms: Sequence[Term]) -> dict[str, Any]:
    """Return the coordinates along a result's ``term`` dimension.

    Args:
        model: The local model, which has the terms' labels and the inputs' roles.
        terms: The terms, as from ``list_terms``.

    Returns:
        ``term``, ``process``, ``kind``, ``label``, ``mechanism``, ``first_variable`` and
        ``second_variable``, as xarray takes them.
    """
    mechanisms = []
    for term in terms:
        roles = [model.role(name) for name in term.variables]
        mechanisms.append(mechanism_name(roles))
    columns = {
        "term": [term.name for term in terms],
        "process": [term.process for term in terms],
        "kind": [term.kind for term in terms],
        "label": [model.labels.get(term.name, "") for term in terms],
        "mechanism": mechanisms,
    }
    labels = {name: ("term", np.array(values, dtype=str)) for name, values in columns.items()}
    return labels | variable_coordinates(terms)


def variable_coordinates(terms: Sequence[Term]) -> dict[str, Any]:
    """Return the coordinates that give each term's two variables.

    Args:
        terms: The terms, as from ``list_terms``.

    Returns:
        ``first_variable`` and ``second_variable``, as xarray takes them. They are the same for a
        variance, and empty for a higher-order term.
    """
    pairs = np.array([term.pair or ("", "") for term in terms], dtype=str).reshape(-1, 2)
    return {"first_variable": ("term", pairs[:, 0]), "second_variable": ("term", pairs[:, 1])}


@attrs.frozen(eq=False)
class Split:
    """A decomposition before it is labelled. A sweep's axes follow those that are named here.

    Attributes:
        mean_field: The model's value at the means (output).
        gross: The processes' absolute mean fields, added up (output).
        contribution: The terms (method, term, output).
        error: The numerical error of their sum (method, output).
        warnings: The averagers' warnings.
    """

    mean_field: Array
    gross: Array
    contribution: Array
    error: Array
    warnings: tuple[str, ...]


def input_means(model: LocalModel, variation: SpatialVariation, fixed: Values) -> dict[str, Any]:
    """Return the point at which the mean field is taken.

    Args:
        model: The local model. An input that is left without a value is an ``InputError``.
        variation: The variation, whose means take the place of any fixed values.
        fixed: The values of the other inputs.

    Returns:
        The mean or fixed value of every input, by name.
    """
    means = dict(fixed)
    for name in variation.names:
        means[name] = variation.mean_of(name)
    model.require(means)
    return means


def inputs_with_variance(variation: SpatialVariation) -> list[str]:
    """List the inputs whose variance is not 0, at one or more points of a sweep."""
    return [name for name in variation.names if np.any(variation.covariance_of(name, name))]


def compute_terms(
    model: LocalModel,
    variation: SpatialVariation,
    averagers: Sequence[Averager],
    means: Values,
    shape: tuple[int, ...] = (),
    listed: Sequence[str] = (),
) -> Split:
    """Compute every term by every method.

    Args:
        model: The local model.
        variation: How its inputs vary. At most 32 may have a variance above 0.
        averagers: The methods to use.
        means: The mean or fixed value of every input, as from ``input_means``.
        shape: The shape of the sweep, if there is one.
        listed: The inputs that are to have terms, which are 0 for those that do not vary. By
            default, those of the variation.

    Returns:
        The arrays ``mean_field``, ``gross`` (output), ``contribution`` (method, term, output) and
        ``error`` (method, output), with the sweep's axes last; and the ``warnings``.
    """
    listed_terms = list_terms(model, listed or variation.names)
    term_indices = {term: index for index, term in enumerate(listed_terms)}
    varying = inputs_with_variance(variation)
    if len(varying) > MAX_VARYING:
        raise InputError(f"{len(varying)} inputs vary, and the limit is {MAX_VARYING}.")

    output_count = len(model.outputs)
    mean_field = np.zeros((output_count, *shape))
    gross = np.zeros((output_count, *shape))
    contribution = np.zeros((len(averagers), len(listed_terms), output_count, *shape))
    error = np.zeros((len(averagers), output_count, *shape))
    warnings: list[str] = []
    for process in model.processes:
        output = model.outputs.index(process.output)
        centre = process(means)
        _require_finite(centre, process, means, "The mean field")
        mean_field[output] += centre
        gross[output] += np.abs(centre)

        names = varying_inputs(process, model, varying)
        if not names:
            continue
        process_variation = variation.seen_by(process.name)
        for method, averager in enumerate(averagers):
            terms = _average_over_sweep(averager, process, process_variation, names, means, shape)
            values_by_pair: dict[Any, Array | float] = dict(terms.pairs)
            values_by_pair[None] = terms.higher_order
            for pair, value in values_by_pair.items():
                _require_finite(value, process, means, "The average")
                contribution[method, term_indices[Term(process.name, pair)], output] += value
            error[method, output] += terms.error
            warnings += terms.warnings
    return Split(mean_field, gross, contribution, error, tuple(warnings))


def _require_finite(value: Array | float, process: Process, means: Values, what: str) -> None:
    if not np.isfinite(value).all():
        raise not_finite_error(process, means, ~np.isfinite(value), what)


def _average_over_sweep(
    averager: Averager,
    process: Process,
    variation: SpatialVariation,
    names: Sequence[str],
    means: Values,
    shape: tuple[int, ...],
) -> Terms:
    """Find a process's terms over a sweep: point by point, if the averager takes no arrays."""
    if averager.vectorised or not shape:
        terms = averager.average(process, variation, names, means)
        return _with_pairs_in_order(terms, names, averager)

    point_terms = []
    for point in np.ndindex(shape):
        point_means = {}
        for name, mean in means.items():
            point_means[name] = np.asarray(number_at(mean, shape, point))
        point_variation = variation_at(variation, shape, point)
        terms = averager.average(process, point_variation, names, point_means)
        point_terms.append(_with_pairs_in_order(terms, names, averager))

    pairs = {}
    for pair in point_terms[0].pairs:
        pairs[pair] = np.reshape([terms.pairs[pair] for terms in point_terms], shape)
    higher_order = np.reshape([terms.higher_order for terms in point_terms], shape)
    error = np.reshape([terms.error for terms in point_terms], shape)
    warnings: list[str] = []
    for terms in point_terms:
        warnings += terms.warnings
    return Terms(pairs, higher_order, error, tuple(warnings))


def _with_pairs_in_order(terms: Terms, names: Sequence[str], averager: Averager) -> Terms:
    """Return the terms with every pair of ``names`` in that order. A missing pair gets 0."""
    pairs: dict[tuple[str, str], Any] = dict.fromkeys(combinations_with_replacement(names, 2), 0.0)
    for stated_pair, value in terms.pairs.items():
        reversed_pair = stated_pair[::-1]
        pair = stated_pair if stated_pair in pairs else reversed_pair
        if pair not in pairs:
            raise InputError(
                f"The averager {averager.name!r} gives a term for {stated_pair!r}, which is not a "
                f"pair of the inputs that vary ({', '.join(names)})."
            )
        pairs[pair] = pairs[pair] + value
    return attrs.evolve(terms, pairs=pairs)


class Factors(NamedTuple):
    """The two factors of each quadratic term. A sweep's axes follow those that are named here."""

    nonlinearity: Array  # (term, output)
    variation: Array  # (term,): the variance or covariance.


def term_factors(
    model: LocalModel,
    variation: SpatialVariation,
    means: Values,
    shape: tuple[int, ...],
    listed: Sequence[str],
) -> Factors:
    """Return each term's nonlinearity and its variance or covariance.

    The arguments are those of ``compute_terms``. Both factors are 0 for a higher-order term.
    """
    terms = list_terms(model, listed)
    nonlinearities = np.zeros((len(terms), len(model.outputs), *shape))
    covariances = np.zeros((len(terms), *shape))
    for index, term in enumerate(terms):
        if term.pair is None:
            continue
        variables = set(term.pair)
        if variables.issubset(variation.names):
            covariances[index] = variation.seen_by(term.process).covariance_of(*term.pair)
        for process in model.processes:
            if process.name != term.process or not variables.issubset(process.inputs):
                continue
            value = nonlinearity(process, means, *term.pair)
            # A derivative that is not finite does no harm where there is no variation to multiply.
            is_reported = np.isfinite(value) | (covariances[index] != 0)
            output = model.outputs.index(process.output)
            nonlinearities[index, output] = np.where(is_reported, value, 0)
    return Factors(nonlinearities + 0.0, covariances)  # Adding 0.0 turns -0.0 into 0.0.

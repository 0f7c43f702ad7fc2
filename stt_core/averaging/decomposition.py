"""The one decomposition: regional = mean field + a term for each variance and covariance."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.averaging import diagnostics
from stt_core.averaging.averagers import Exact, MonteCarlo, Quadratic
from stt_core.averaging.curves import local_curves
from stt_core.averaging.expectation import FINE_SWEEP, has_kink
from stt_core.averaging.sweeps import Sweep
from stt_core.averaging.terms import (
    compute_terms,
    input_means,
    inputs_with_variance,
    list_terms,
    term_coordinates,
    term_factors,
)
from stt_core.errors import InputError, unknown_name
from stt_core.interfaces.averager import Averager
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.numerics.progress import progress_bar, require_memory
from stt_core.quantities import Array
from stt_core.result import make_result, to_json
from stt_core.variation.moments import check_covariances
from stt_core.variation.pointwise import bind_to_model, number_at, variation_at
from stt_core.variation.rules import TooManyPointsError
from stt_core.variation.sample import Sample

Methods: TypeAlias = Sequence[str | Averager] | str | Averager | None

# A long sweep is averaged in pieces. These are the most points in a piece.
_QUADRATIC_PIECE = 4096
_EXACT_PIECE = {0: 32768, 1: 32768, 2: 256}  # By the number of inputs that vary.
_EXACT_PIECE_OF_MANY_INPUTS = 8
_RANDOM_PIECE = 256

_MOST_FINE_PIECES = 16

# Each variable's dimensions, before those of a sweep.
DECOMPOSITION_DIMENSIONS = {
    "mean_field": ("output",),
    "gross_mean_field": ("output",),
    "contribution": ("method", "term", "output"),
    "numerical_error": ("method", "output"),
    "nonlinearity": ("term", "output"),
    "variation": ("term",),
    "mean": ("variable",),
}


def choose_averagers(methods: Methods, variation: SpatialVariation, seed: int) -> list[Averager]:
    """Make the averagers that ``methods`` asks for.

    Args:
        methods: One or several of "quadratic", "exact", "monte-carlo" and ``Averager`` objects.
            ``None`` means quadratic, and also exact if the distribution is known.
        variation: The variation to be averaged over, which decides that default.
        seed: The seed of "monte-carlo".

    Returns:
        The averagers, in the order given.
    """
    if methods is None:
        if variation.has_distribution:
            return [Quadratic(), Exact()]
        return [Quadratic()]
    if isinstance(methods, str | Averager):
        methods = [methods]
    built_in = {
        averager.name: averager for averager in (Quadratic(), Exact(), MonteCarlo(seed=seed))
    }
    averagers = []
    for method in methods:
        if not isinstance(method, str):
            averagers.append(method)
        elif method in built_in:
            averagers.append(built_in[method])
        else:
            raise unknown_name("method", method, built_in)
    distinct_names = {averager.name for averager in averagers}
    if not averagers or len(distinct_names) < len(averagers):
        raise InputError("Give at least one method, and each only once.")
    return averagers


def match_model_to_variation(
    model: LocalModel,
    variation: SpatialVariation | pd.DataFrame,
    parameters: Mapping[str, Any] | None,
) -> tuple[LocalModel, SpatialVariation]:
    """Set a model's parameters, and check that the variation is of the model's own inputs.

    Args:
        model: The local model.
        variation: How its inputs vary. A table is taken as a ``Sample``.
        parameters: Fixed values by name, if any. None of these inputs may also vary.

    Returns:
        The model with those values, and the variation narrowed to what the model uses.
    """
    if not isinstance(model, LocalModel):
        raise InputError(f"Expected a model such as FormulaModel('a*x^2'), not {model!r}.")
    if isinstance(variation, pd.DataFrame):
        variation = Sample(variation)
    if not isinstance(variation, SpatialVariation):
        raise InputError(f"Expected variation such as Sample(table), not {variation!r}.")
    if parameters:
        model = model.with_parameters(parameters)
    variation = bind_to_model(variation, model)
    for name in variation.names:
        if name not in model.inputs:
            raise unknown_name("model input", name, model.inputs)
        if parameters and name in parameters:
            raise InputError(
                f"{name} is given a fixed value, and it also varies. Drop the value, or drop or "
                "rename its column."
            )
    return model, variation


def decomposition(
    model: LocalModel, variation: SpatialVariation, methods: Methods = None, seed: int = 0
) -> xr.Dataset:
    """Decompose the regional value into the mean field and its terms, without intervals.

    Args:
        model: The local model, as ``match_model_to_variation`` returns it.
        variation: The variation that is matched to it.
        methods: As for ``choose_averagers``. With ``None``, monte-carlo stands in for exact if too
            many inputs vary.
        seed: The seed of "monte-carlo".

    Returns:
        A result of the kind "decomposition", with its warnings.
    """
    averagers = choose_averagers(methods, variation, seed)
    sweep = Sweep.of(variation, model.values)
    try:
        arrays, warnings = _decompose_in_pieces(model, sweep, averagers)
    except TooManyPointsError:
        if methods is not None:
            raise
        averagers = [Quadratic(), MonteCarlo(seed=seed)]
        arrays, warnings = _decompose_in_pieces(model, sweep, averagers)
        warnings.append("Too many inputs vary for quadrature, so monte-carlo stands in for exact.")
    method_names = [averager.name for averager in averagers]
    warnings = _check_quadratic(model, sweep, method_names, arrays) + warnings

    dataset = label_decomposition(
        model, sweep.variation.names, method_names, arrays, sweep.dims, sweep.coords
    )
    if variation.levels:
        dataset["contribution_by_level"] = _contribution_by_level(model, sweep, dataset)
    if not sweep.dims:
        dataset.attrs["curves"] = to_json(local_curves(model, variation))
    warnings += _check_rows(model, variation, sweep, exact="exact" in method_names)

    inputs = {
        "variation": variation.describe(),
        "methods": [_describe_averager(averager) for averager in averagers],
    }
    seeds = [averager.seed for averager in averagers if averager.seed is not None]
    return make_result(
        "decomposition",
        dataset,
        model=model,
        inputs=inputs,
        seed=seeds[0] if seeds else None,
        warnings=[*warnings, *variation.notes],
    )


def _check_quadratic(
    model: LocalModel, sweep: Sweep, method_names: list[str], arrays: Mapping[str, Array]
) -> list[str]:
    """Warn if the quadratic transition is far from the exact one, or else from another method's."""
    other_methods = [name for name in method_names if name != "quadratic"]
    if "quadratic" not in method_names or not other_methods:
        return []
    reference_method = "exact" if "exact" in other_methods else other_methods[0]
    reference_index = method_names.index(reference_method)
    transitions = arrays["contribution"].sum(axis=1)
    quadratic = transitions[method_names.index("quadratic")]
    reference = transitions[reference_index]

    # What rounding and sampling leave behind is no sign of a poor approximation.
    tolerance = 3 * arrays["numerical_error"][reference_index]
    quadratic = np.where(np.abs(quadratic - reference) <= tolerance, reference, quadratic)
    warnings = diagnostics.approximation_warnings_over_sweep(
        model, sweep, quadratic, reference, arrays["gross_mean_field"], reference_method
    )
    return list(warnings)


def _check_rows(
    model: LocalModel, variation: SpatialVariation, sweep: Sweep, *, exact: bool
) -> list[str]:
    """Warn of rows that dominate a term. A sweep is checked only at its first and last points."""
    if not sweep.dims:
        return list(diagnostics.dominant_row_warnings(model, variation, sweep.fixed, exact=exact))
    first_point = (0,) * len(sweep.dims)
    last_point = (-1,) * len(sweep.dims)
    warnings: list[str] = []
    for point in (first_point, last_point):
        fixed = {name: number_at(value, sweep.shape, point) for name, value in sweep.fixed.items()}
        point_variation = variation_at(sweep.variation, sweep.shape, point)
        warnings += diagnostics.dominant_row_warnings(model, point_variation, fixed, exact=exact)
    return warnings


def _describe_averager(averager: Averager) -> str:
    """Return an averager's repr, or its class's name if the repr holds a memory address.

    Python's default repr does, and that would make the records of two runs differ.
    """
    if " at 0x" in repr(averager):
        return type(averager).__name__
    return repr(averager)


def decomposition_arrays(
    model: LocalModel, sweep: Sweep, averagers: Sequence[Averager], listed: Sequence[str] = ()
) -> tuple[dict[str, Array], list[str]]:
    """Compute a decomposition as plain arrays, for all points of a sweep at once.

    Args:
        model: The local model.
        sweep: The variation and the fixed inputs.
        averagers: The methods to use.
        listed: The inputs that are to have terms. By default, those of the variation.

    Returns:
        The arrays named in ``DECOMPOSITION_DIMENSIONS``, with the sweep's axes last, and the
        averagers' warnings.
    """
    variation = sweep.variation
    listed = listed or variation.names
    means = input_means(model, variation, sweep.fixed)
    split = compute_terms(model, variation, averagers, means, sweep.shape, listed)
    nonlinearities, covariances = term_factors(model, variation, means, sweep.shape, listed)
    listed_means = [np.broadcast_to(means[name], sweep.shape) for name in listed]
    arrays = {
        "mean_field": split.mean_field,
        "gross_mean_field": split.gross,
        "contribution": split.contribution,
        "numerical_error": split.error,
        "nonlinearity": nonlinearities,
        "variation": covariances,
        "mean": np.reshape(listed_means, (len(listed), *sweep.shape)),
    }
    return arrays, list(split.warnings)


def _decompose_in_pieces(
    model: LocalModel, sweep: Sweep, averagers: Sequence[Averager]
) -> tuple[dict[str, Array], list[str]]:
    """Do as ``decomposition_arrays`` does, a piece of the sweep at a time, and check each piece."""
    method_names = {averager.name for averager in averagers}
    is_only_quadratic = method_names == {"quadratic"}
    piece_size = _piece_size(model, sweep, averagers)
    _require_memory_for_sweep(model, sweep, len(averagers))

    arrays: dict[str, Array] = {}
    warnings: list[str] = []
    with progress_bar("Averaging", math.prod(sweep.shape)) as advance:
        for slices, piece in sweep.pieces(piece_size):
            check_covariances(piece.variation)
            piece_arrays, piece_warnings = decomposition_arrays(model, piece, averagers)
            warnings += piece_warnings
            if "quadratic" in method_names:
                means = input_means(model, piece.variation, piece.fixed)
                warnings += diagnostics.shape_warnings(
                    model, piece.variation, means, compared=not is_only_quadratic
                )
            index: Any = (..., *slices)
            for name, piece_array in piece_arrays.items():
                if name not in arrays:
                    leading_shape = piece_array.shape[: len(DECOMPOSITION_DIMENSIONS[name])]
                    arrays[name] = np.empty((*leading_shape, *sweep.shape))
                arrays[name][index] = piece_array
            advance(math.prod(piece.shape))
    return arrays, warnings


def _piece_size(model: LocalModel, sweep: Sweep, averagers: Sequence[Averager]) -> int:
    """Return the most points of a sweep to average at once."""
    varying = inputs_with_variance(sweep.variation)
    if all(averager.name == "quadratic" for averager in averagers):
        size = _QUADRATIC_PIECE
    else:
        size = _EXACT_PIECE.get(len(varying), _EXACT_PIECE_OF_MANY_INPUTS)
        if sweep.variation.has_quick_rules:
            size *= 4
        if any(has_kink(process, varying) for process in model.processes):
            # A kink takes a fine rule, and so small pieces. A sweep that would need too many of
            # those keeps a coarse rule, and warns.
            fine_size = FINE_SWEEP.get(len(varying), 1)
            if math.prod(sweep.shape) <= _MOST_FINE_PIECES * fine_size:
                size = fine_size
    if any(averager.seed is not None for averager in averagers):  # Random points are many.
        size = min(size, _RANDOM_PIECE)
    return size


def _require_memory_for_sweep(model: LocalModel, sweep: Sweep, method_count: int) -> None:
    """Raise InputError if the result, and half as much again, would not fit in memory."""
    point_count = math.prod(sweep.shape)
    term_count = len(list_terms(model, sweep.variation.names))
    numbers = point_count * (term_count + 3) * (method_count + 2) * len(model.outputs)
    require_memory(1.5 * numbers, f"A sweep of {point_count:,} points", "Use fewer points.")


def label_decomposition(
    model: LocalModel,
    varying: Sequence[str],
    methods: Sequence[str],
    arrays: Mapping[str, Any],
    dims: Sequence[str],
    coords: Mapping[Any, Any] | None = None,
) -> xr.Dataset:
    """Turn a decomposition's plain arrays into a labelled dataset.

    Args:
        model: The local model, which names the outputs and the terms.
        varying: The inputs that have terms.
        methods: The averagers' names.
        arrays: The arrays from ``decomposition_arrays``.
        dims: The names of the sweep's axes, which come last in each array.
        coords: The sweep's coordinates, if it has any.

    Returns:
        The arrays, with the totals ``regional`` and ``transition`` added. A model with one output
        has no ``output`` dimension.
    """
    labelled_arrays = {}
    for name, array in arrays.items():
        labelled_arrays[name] = xr.Variable((*DECOMPOSITION_DIMENSIONS[name], *dims), array)
    transition = arrays["contribution"].sum(axis=1)
    total_dims = ("method", "output", *dims)
    # The order is that in which a result is printed: the mean field and the totals first.
    variables = {
        "mean_field": labelled_arrays["mean_field"],
        "regional": xr.Variable(total_dims, transition + arrays["mean_field"]),
        "transition": xr.Variable(total_dims, transition),
        **labelled_arrays,
    }
    labels = {
        "method": np.array(methods, dtype=str),
        **term_coordinates(model, list_terms(model, varying)),
        "output": np.array(model.outputs, dtype=str),
        "variable": np.array(varying, dtype=str),
    }
    if coords:
        labels.update(coords)
    labels["averager"] = ("method", labels["method"])
    if len(model.outputs) == 1:
        for name, variable in variables.items():
            variables[name] = variable.isel(output=0, missing_dims="ignore")
        del labels["output"]
    dataset = xr.Dataset(variables, labels)
    if model.units:
        for name in ("mean_field", "gross_mean_field", "regional", "transition", "contribution"):
            dataset[name].attrs["units"] = model.units
    return dataset


def _contribution_by_level(model: LocalModel, sweep: Sweep, dataset: xr.Dataset) -> xr.DataArray:
    """Split each quadratic term among the spatial levels: nonlinearity × a level's covariance."""
    variation = sweep.variation
    terms = list_terms(model, variation.names)
    covariances = np.zeros((len(variation.levels), len(terms), *sweep.shape))
    for term_index, term in enumerate(terms):
        if term.pair is None:
            continue
        process_variation = variation.seen_by(term.process)
        for level in process_variation.levels:
            covariance = process_variation.level_covariance(level, *term.pair)
            covariances[variation.levels.index(level), term_index] = covariance
    levels = {"level": np.array(variation.levels, dtype=str)}
    by_level = xr.DataArray(covariances, levels, ("level", "term", *sweep.dims))
    return by_level * dataset["nonlinearity"]

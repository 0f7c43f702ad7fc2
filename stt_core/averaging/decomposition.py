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
    factors,
    input_means,
    list_terms,
    term_coordinates,
    with_variance,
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

_POINTS_AT_ONCE = {1: 32768, 2: 256}  # Of a sweep, by the number of variables.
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
    """Make the averagers. By default: quadratic, and exact if the distribution is known."""
    if methods is None:
        if variation.has_distribution:
            return [Quadratic(), Exact()]
        return [Quadratic()]
    built_in = {one.name: one for one in (Quadratic(), Exact(), MonteCarlo(seed=seed))}
    chosen = []
    for method in [methods] if isinstance(methods, str | Averager) else methods:
        if isinstance(method, str) and method not in built_in:
            raise unknown_name("method", method, built_in)
        chosen.append(built_in[method] if isinstance(method, str) else method)
    if not chosen or len({averager.name for averager in chosen}) < len(chosen):
        raise InputError("Give at least one method, and each only once.")
    return chosen


def match_model_to_variation(
    model: LocalModel,
    variation: SpatialVariation | pd.DataFrame,
    parameters: Mapping[str, Any] | None,
) -> tuple[LocalModel, SpatialVariation]:
    """Set the parameters, and check that the variation is of the model's own inputs."""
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
        if name in (parameters or {}):
            raise InputError(
                f"{name} is given a fixed value, and it also varies. Drop the value, or drop or "
                "rename its column."
            )
    return model, variation


def decomposition(
    model: LocalModel, variation: SpatialVariation, methods: Methods = None, seed: int = 0
) -> xr.Dataset:
    """Decompose without intervals, for a model and variation that are already paired up."""
    averagers = choose_averagers(methods, variation, seed)
    sweep = Sweep.of(variation, model.values)
    try:
        arrays, warnings = _over_sweep(model, sweep, averagers)
    except TooManyPointsError:
        if methods is not None:
            raise
        averagers = [Quadratic(), MonteCarlo(seed=seed)]
        arrays, warnings = _over_sweep(model, sweep, averagers)
        warnings.append("Too many inputs vary for quadrature, so monte-carlo stands in for exact.")
    names = [averager.name for averager in averagers]
    if "quadratic" in names and len(names) > 1:
        if "exact" in names:
            best = "exact"
        else:
            best = next(n for n in names if n != "quadratic")
        transition = dict(zip(names, arrays["contribution"].sum(axis=1), strict=True))
        # What rounding and sampling leave behind is no sign of a poor approximation.
        tolerance = 3 * arrays["numerical_error"][names.index(best)]
        same = np.abs(transition["quadratic"] - transition[best]) <= tolerance
        quadratic = np.where(same, transition[best], transition["quadratic"])
        warnings[:0] = diagnostics.poor_along_sweep(
            model, sweep, quadratic, transition[best], arrays["gross_mean_field"], best
        )

    dataset = label_decomposition(
        model, sweep.variation.names, names, arrays, sweep.dims, sweep.coords
    )
    if variation.levels:
        dataset["contribution_by_level"] = _by_level(model, sweep, dataset)
    if not sweep.dims:
        dataset.attrs["curves"] = to_json(local_curves(model, variation))
    for corner in dict.fromkeys([(0,) * len(sweep.dims), (-1,) * len(sweep.dims)]):
        values = {name: number_at(v, sweep.shape, corner) for name, v in sweep.fixed.items()}
        if corner:
            one = variation_at(sweep.variation, sweep.shape, corner)
        else:
            one = variation
        warnings += diagnostics.dominant_rows(model, one, values, exact="exact" in names)
    seeds = [averager.seed for averager in averagers if averager.seed is not None]
    return make_result(
        "decomposition",
        dataset,
        model=model,
        inputs={"variation": variation.describe(), "methods": list(map(_described, averagers))},
        seed=seeds[0] if seeds else None,
        warnings=[*warnings, *variation.notes],
    )


def _described(averager: Averager) -> str:
    """Python's own repr holds an address, which would make two runs differ."""
    if " at 0x" not in repr(averager):
        return repr(averager)
    return type(averager).__name__


def decomposition_arrays(
    model: LocalModel, sweep: Sweep, averagers: Sequence[Averager], listed: Sequence[str] = ()
) -> tuple[dict[str, Array], list[str]]:
    """Give the arrays named in ``DECOMPOSITION_DIMENSIONS``, and any warnings."""
    variation = sweep.variation
    listed = listed or sweep.variation.names
    means = input_means(model, variation, sweep.fixed)
    found = compute_terms(model, variation, averagers, means, sweep.shape, listed)
    curvature, spread = factors(model, variation, means, sweep.shape, listed)
    arrays = {
        "mean_field": found.mean_field,
        "gross_mean_field": found.gross,
        "contribution": found.contribution,
        "numerical_error": found.error,
        "nonlinearity": curvature,
        "variation": spread,
        "mean": np.reshape(
            [np.broadcast_to(means[name], sweep.shape) for name in listed],
            (len(listed), *sweep.shape),
        ),
    }
    return arrays, list(found.warnings)


def _over_sweep(
    model: LocalModel, sweep: Sweep, averagers: Sequence[Averager]
) -> tuple[dict[str, Array], list[str]]:
    whole: dict[str, Array] = {}
    warnings = []
    names = {averager.name for averager in averagers}
    exact = names != {"quadratic"}
    varying = with_variance(sweep.variation)
    most = _POINTS_AT_ONCE.get(len(varying) or 1, 8) if exact else 4096
    if exact and sweep.variation.has_quick_rules:
        most *= 4
    if exact and any(has_kink(process, varying) for process in model.processes):
        # A kink takes a fine rule, and so small pieces. A long sweep has a coarse one, and warns.
        fine = FINE_SWEEP.get(len(varying), 1)
        if math.prod(sweep.shape) <= _MOST_FINE_PIECES * fine:
            most = fine
    if any(averager.seed is not None for averager in averagers):  # Random points are many.
        most = min(most, 256)
    points = math.prod(sweep.shape)
    terms = len(list_terms(model, sweep.variation.names))
    size = points * (terms + 3) * (len(averagers) + 2) * len(model.outputs)
    require_memory(1.5 * size, f"A sweep of {points:,} points", "Use fewer points.")
    with progress_bar("Averaging", points) as advance:
        for place, piece in sweep.pieces(most):
            check_covariances(piece.variation)
            arrays, said = decomposition_arrays(model, piece, averagers)
            if "quadratic" in names:
                means = input_means(model, piece.variation, piece.fixed)
                said += diagnostics.shape_warnings(model, piece.variation, means, compared=exact)
            warnings += said
            for name, array in arrays.items():
                if name not in whole:
                    whole[name] = np.empty(
                        (*array.shape[: len(DECOMPOSITION_DIMENSIONS[name])], *sweep.shape)
                    )
                index: Any = (..., *place)
                whole[name][index] = array
            advance(math.prod(piece.shape))
    return whole, warnings


def label_decomposition(
    model: LocalModel,
    varying: Sequence[str],
    methods: Sequence[str],
    arrays: Mapping[str, Any],
    dims: Sequence[str],
    coords: Mapping[Any, Any] | None = None,
) -> xr.Dataset:
    """Put names on the arrays, and add the totals."""
    variables = {
        name: xr.Variable((*DECOMPOSITION_DIMENSIONS[name], *dims), a) for name, a in arrays.items()
    }
    transition = arrays["contribution"].sum(axis=1)
    totals = {"regional": transition + arrays["mean_field"], "transition": transition}
    variables = {
        "mean_field": variables["mean_field"],
        **{name: xr.Variable(("method", "output", *dims), a) for name, a in totals.items()},
        **variables,
    }
    labels = {
        "method": np.array(methods, dtype=str),
        **term_coordinates(model, list_terms(model, varying)),
        "output": np.array(model.outputs, dtype=str),
        "variable": np.array(varying, dtype=str),
        **(coords or {}),
    }
    if len(model.outputs) == 1:
        variables = {n: v.isel(output=0, missing_dims="ignore") for n, v in variables.items()}
        del labels["output"]
    dataset = xr.Dataset(variables, {**labels, "averager": ("method", labels["method"])})
    if model.units:
        for name in ("mean_field", "gross_mean_field", "regional", "transition", "contribution"):
            dataset[name].attrs["units"] = model.units
    return dataset


def _by_level(model: LocalModel, sweep: Sweep, dataset: xr.Dataset) -> xr.DataArray:
    variation = sweep.variation
    terms = list_terms(model, variation.names)
    spread = np.zeros((len(variation.levels), len(terms), *sweep.shape))
    for at, term in enumerate(terms):
        seen = variation.seen_by(term.process)
        if term.pair:
            for level in seen.levels:
                spread[variation.levels.index(level), at] = seen.level_covariance(
                    level, *term.pair or ()
                )
    levels = {"level": np.array(variation.levels, dtype=str)}
    return xr.DataArray(spread, levels, ("level", "term", *sweep.dims)) * dataset["nonlinearity"]

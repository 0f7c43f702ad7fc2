"""Reading a study's results back into the design's own terms, whatever style it was written in."""

from dataclasses import dataclass, field
from itertools import combinations_with_replacement, product

import numpy as np

import stt_core as stt
from audit.formulas import bound


@dataclass
class Cell:
    """The answers for one group at one value of the sweep.

    Attributes:
        terms: By output, method, and then ``mean field``, ``transition``, ``interval`` or a term.
        errors: The numerical error that the product reports, by output and method.
        curves: By method, the values on the grid, the optimum, the peak and the zeros.
    """

    warnings: str
    terms: dict = field(default_factory=dict)
    errors: dict = field(default_factory=dict)
    curves: dict = field(default_factory=dict)
    estimates: dict = field(default_factory=dict)
    log_likelihood: float = np.nan


def places(design):
    """List each group with each position in the sweep."""
    positions = product(*(range(len(values)) for _, values in design.sweep))
    return list(product(design.groups or [None], positions))


def read(results, design, style, group, position):
    """Give one cell. Whatever was left empty is left out of it."""
    cell = Cell("\n".join(result.attrs["warnings"] for result in results.values()))
    parts = {name: _selected(results[name], design, style, group, position) for name in results}
    if parts.get("result") is not None and "transition" in parts["result"]:
        _read_terms(cell, parts["result"], design, style)
    if parts.get("curve") is not None:
        _read_curves(cell, parts["curve"], style.units.get("x0", 1.0))
    if parts.get("fit") is not None and parts["fit"].log_likelihood.notnull():
        estimates = parts["fit"].estimate.to_series()
        cell.estimates = {element: estimates[style.name(element)] for element in design.fit.truth}
        cell.log_likelihood = parts["fit"].log_likelihood.item()
    return cell


def _selected(result, design, style, group, position):
    inputs = stt.record(result, "inputs")
    if "by" in inputs:
        labels = [f"{x:g}" if not isinstance(x, str) else x for x in result[inputs["by"]].values]
        if style.label(group) not in labels:
            return None
        result = result.isel({inputs["by"]: labels.index(style.label(group))}, drop=True)
    dims = list(inputs.get("sweep", ()))
    for (key, values), place in zip(design.sweep, position, strict=True):
        stated = [value * style.factor(key) for value in values]
        if dims and result[dims[0]].values.tolist() == stated:
            result = result.isel({dims.pop(0): place}, drop=True)
    return result


def _read_terms(cell, result, design, style):
    varying = [*design.numbers("mean"), *((b,) for b, f in design.inputs.items() if f == "rows")]
    names = {}
    for process in design.processes:
        word = style.word(process)
        names[f"{word}:higher-order"] = process, frozenset()
        for pair in combinations_with_replacement(varying, 2):
            first, second = map(style.name, pair)
            spellings = [f"Cov({first},{second})", f"Cov({second},{first})"]
            for spelling in [f"Var({first})"] if first == second else spellings:
                names[f"{word}:{spelling}"] = process, frozenset(pair)
    for output, binding in enumerate(design.outputs):
        part = result.sel(output=style.name(bound(design.state, binding))) if binding else result
        for place, method in enumerate(part["method"].values):
            answers = part.isel(method=place)
            if answers.transition.isnull():
                continue
            terms = {names[k]: v for k, v in answers.contribution.to_series().items()}
            terms["mean field"] = answers.mean_field.item()
            terms["transition"] = answers.transition.item()
            if "transition_interval" in answers and answers.transition_interval.notnull().all():
                terms["interval"] = answers.transition_interval.values
            kind = "exact" if method == "monte-carlo" else str(method)
            cell.terms[output, kind] = terms
            cell.errors[output, kind] = answers.numerical_error.item()


def _read_curves(cell, result, units):
    for place, method in enumerate(result["method"].values):
        curve = result.isel(method=place)
        if curve.regional.notnull().any():
            cell.curves[str(method)] = {
                "values": curve.regional.values,
                "optimum": curve.optimum.item() / units,
                "peak": curve.peak.item(),
                "zeros": curve.zero.dropna("root").values / units,
            }

"""Mechanisms side by side across systems, in measures that have no units."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from stt_core import InputError, Variable, make_result, record
from stt_core.toolkit import (
    MECHANISMS,
    Role,
    best_method,
    lines,
    mechanism,
    spell,
    split_names,
    swept_dimensions,
    warnings_of,
)

MEASURES = {
    "share": "the mechanism's absolute terms, as a share of all the system's absolute terms",
    "relative_size": "the mechanism's terms with their signs, over the gross mean field (the sum "
    "of the processes' absolute mean-field values)",
    "curvature_cv2": "dimensionless curvature × CV², summed over the mechanism's terms; this is "
    "the quadratic form of relative_size",
    "curvature": "for the mechanism's largest quadratic term: nonlinearity × the two means, over "
    "the gross mean field",
    "cv2": "for that same term: the variance or covariance, over the product of the two means",
}


def compare(
    results: Mapping[str, xr.Dataset], *, roles: Mapping[str, Role] | None = None
) -> xr.Dataset:
    """Group each decomposition's terms by mechanism. Each output of a model is its own row.

    ``roles`` gives a role to variables whose models declare none. No measure divides by the net
    mean field, which may be near 0.
    """
    if not results:
        raise InputError("Give at least one system or result to compare.")
    rows, notes = {}, []
    for name, result in results.items():
        for system, part in _outputs(name, result):
            rows[system] = _measures(system, part, roles or {})
            if not np.abs(rows[system].relative_size).max() < 10:
                notes.append(
                    f"{system}: the gross mean field is near 0, so only the shares mean much. "
                    "Write its gains and losses as separate processes."
                )
        notes += [warning.reworded(f"{name}: {warning}") for warning in warnings_of(result)]
    dataset = xr.concat(list(rows.values()), "system")
    labels = {key: [row.attrs[key] for row in rows.values()] for key in ("standing", "method")}
    coords = {key: ("system", np.array(values, dtype=str)) for key, values in labels.items()}
    dataset = dataset.assign_coords(coords).assign_coords(system=list(rows)).drop_attrs()
    for measure, meaning in MEASURES.items():
        dataset[measure].attrs["description"] = meaning
    citations = [line for result in results.values() for line in lines(result, "citations")]
    inputs = {"roles": roles or {}}
    return make_result("comparison", dataset, inputs=inputs, citations=citations, warnings=notes)


def _outputs(name: str, result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    if result.attrs.get("layout") != "decomposition":
        raise InputError(f"{name} holds {result.attrs.get('layout')}, and not a decomposition.")
    if swept := swept_dimensions(result):
        raise InputError(f"{name} is a sweep over {swept[0]}. Select one point of it.")
    if "output" not in result.dims:
        yield name, result
    for output in result.output.values if "output" in result.dims else ():
        yield f"{name} ({output})", result.sel(output=output, drop=True)


def _measures(system: str, result: xr.Dataset, roles: Mapping[str, Role]) -> xr.Dataset:
    declared = {name: role for name, role in record(result, "model")["roles"].items() if role}
    known = {**{name: Variable(role=role).role for name, role in roles.items()}, **declared}
    method = best_method(result)
    gross = float(result.gross_mean_field) or np.nan
    terms = result.contribution.sel(method=method).values
    table = {measure: np.zeros(len(MECHANISMS)) for measure in MEASURES}
    table["curvature"][:] = table["cv2"][:] = np.nan
    largest = np.zeros(len(MECHANISMS))
    for at, term in enumerate(result.term.values):
        inside = re.search(r":\w+\((.*)\)$", term)
        names = split_names(inside[1]) if inside else []
        if lacking := set(names) - set(known):
            name = min(lacking)
            raise InputError(
                f"{system}: {name} has no role, so its terms have no mechanism. Give one, as in "
                f"{spell('roles', {name: 'density'})} (or environment, or competition)."
            )
        column = MECHANISMS.index(mechanism([known[name] for name in names]))
        curvature, spread = float(result.nonlinearity[at]), float(result.variation[at])
        table["share"][column] += abs(terms[at]) / (np.abs(terms).sum() or 1)
        table["relative_size"][column] += terms[at] / gross
        table["curvature_cv2"][column] += curvature * spread / gross
        if abs(curvature * spread) > largest[column]:
            largest[column] = abs(curvature * spread)
            size = abs(np.prod(result["mean"].sel(variable=[names[0], names[-1]]).values)) or np.nan
            table["curvature"][column], table["cv2"][column] = (
                curvature * size / gross,
                spread / size,
            )
    return xr.Dataset(
        {measure: ("mechanism", values) for measure, values in table.items()},
        coords={"mechanism": list(MECHANISMS)},
        attrs={"standing": result.attrs.get("standing", ""), "method": method},
    )

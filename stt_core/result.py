"""The layout of every result, and the record that each one carries.

A result is an ``xarray.Dataset`` with flat coordinates. Its attributes are text or integers, so it
survives netCDF unchanged:

``format_version``, ``package_version``, ``layout``
``model``, ``inputs``      JSON text; ``record`` parses it
``seed``                   an integer, or ``"none"`` when nothing was random
``standing``               such as ``"illustrative, simulated"``; empty for a user's own numbers
``citations``, ``warnings``  one to a line; ``lines`` splits them
"""

from __future__ import annotations

import json
import math
import warnings as python_warnings
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import selection  # noqa: F401  (Importing it lets sel take a method's name.)
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces import LocalModel
from stt_core.quantities import whole
from stt_core.references import REFERENCES, cited_in
from stt_core.version import __version__

FORMAT_VERSION = 1

THEORY = REFERENCES["Chesson et al. 2005"]

_DECOMPOSITION = {
    "mean_field": (),
    "regional": ("method",),
    "transition": ("method",),
    "contribution": ("method", "term"),
    "nonlinearity": ("term",),
    "variation": ("term",),
}

# The variables that each layout always has, with the dimensions that they always have. Sweeps,
# and several outputs, candidates, variables or states, add further dimensions.
LAYOUTS: dict[str, dict[str, tuple[str, ...]]] = {
    "decomposition": _DECOMPOSITION,
    "grid": _DECOMPOSITION,
    "grain": {
        **dict.fromkeys(("regional", "transition", "aggregation_error"), ("grain",)),
        **dict.fromkeys(("mean_field", "coarsest_grain"), ()),
    },
    "fitness": {key: _DECOMPOSITION[key] for key in list(_DECOMPOSITION)[:4]},
    "fit": {
        "estimate": ("parameter",),
        "std_error": ("parameter",),
        "log_likelihood": (),
        "aic": (),
    },
    "components": {"variance": ("level",), "mean": ()},
    "equilibria": dict.fromkeys(("density", "stable", "eigenvalue"), ("method", "root")),
    "curve": {
        **dict.fromkeys(("optimum", "peak", "regional"), ("method",)),
        "zero": ("method", "root"),
    },
    "plan": dict.fromkeys(("interval_width", "coverage", "power", "bias"), ()),
    "effects": {"mean_field": (), "density": ("method", "term"), "effect": ("method", "term")},
    "stability": {
        **dict.fromkeys(("density", "stable", "eigenvalue"), ("method",)),
        "threshold": ("method", "change"),
    },
    "trajectory": {
        **dict.fromkeys(("density", "mean_field", "transition"), ("method", "time")),
        "contribution": ("method", "time", "term"),
    },
    "simulation": dict.fromkeys(
        ("density", "mean_field_density", "mean_field", "regional", "transition"), ("time",)
    ),
    "coexistence": {
        "growth_rate": ("invader",),
        "growth_rate_error": ("invader",),
        "mutually_invasible": (),
    },
    "removal": {
        "estimate": ("species", "quantity"),
        "naive_estimate": ("species", "quantity"),
        "p_value": ("species",),
        "contribution": ("species", "term"),
        "mean_yield": ("species", "form"),
    },
    "comparison": dict.fromkeys(
        ("share", "relative_size", "curvature_cv2", "curvature", "cv2"), ("system", "mechanism")
    ),
}

# The variables by which each layout's groups are compared.
HEADLINES = {
    "decomposition": ("transition", "regional"),
    "equilibria": ("density",),
    "curve": ("optimum", "peak"),
    "coexistence": ("log_growth_rate",),
    "fit": ("estimate",),
    "components": ("spatial_mean", "spatial_variance"),
}


def make_result(
    layout: str,
    dataset: xr.Dataset,
    *,
    model: LocalModel | None = None,
    inputs: Mapping[str, Any] | None = None,
    seed: int | None = None,
    standing: str = "",
    citations: Iterable[str] = (),
    warnings: Iterable[str] = (),
) -> xr.Dataset:
    """Attach the standard record to ``dataset``, and issue each warning once."""
    for name, dimensions in LAYOUTS.get(layout, {}).items():
        if name not in dataset or not set(dimensions) <= set(dataset.variables[name].dims):
            raise ValueError(f"A {layout} result needs the variable {name}{list(dimensions)}.")
    standings = [model.standing, *(p.standing for p in model.parameters.values())] if model else []
    marks = {standing, *({"illustrative"} & set(standings))} - {""}
    said = _joined(warnings)
    for warning in said.splitlines():
        python_warnings.warn(warning, ScaleTransitionWarning, stacklevel=3)
    return with_averager(dataset).assign_attrs(
        format_version=FORMAT_VERSION,
        package_version=__version__,
        layout=layout,
        model=to_json(describe_model(model) if model else {}),
        inputs=to_json(inputs or {}),
        seed="none" if seed is None else int(seed),
        standing=", ".join(sorted(marks)),
        citations=_joined([*(model.citations if model else ()), *citations, THEORY]),
        warnings=said,
    )


def with_averager(dataset: xr.Dataset) -> xr.Dataset:
    """Repeat the ``method`` labels as ``averager``, since ``sel`` keeps ``method`` for itself."""
    if "method" not in dataset.dims or "method" not in dataset.coords:
        return dataset
    if "averager" in dataset.coords and np.array_equal(dataset["averager"], dataset["method"]):
        return dataset
    return dataset.assign_coords(averager=("method", np.array(dataset["method"].values, dtype=str)))


def add_standing(result: xr.Dataset, standing: str) -> xr.Dataset:
    """Mark a result as resting on published, inferred, illustrative or simulated numbers."""
    marks = {*result.attrs["standing"].split(", "), *standing.split(", ")} - {""}
    return result.assign_attrs(standing=", ".join(sorted(marks)))


def add_citations(result: xr.Dataset, methods: str) -> xr.Dataset:
    """Add the references that a description of some methods cites."""
    return result.assign_attrs(citations=_joined([*lines(result, "citations"), *cited_in(methods)]))


def add_warnings(result: xr.Dataset, warnings: Iterable[str]) -> xr.Dataset:
    """Record further warnings in a result, and issue those that are new."""
    before = lines(result, "warnings")
    result = result.assign_attrs(warnings=_joined([*before, *warnings]))
    for warning in lines(result, "warnings")[len(before) :]:
        python_warnings.warn(warning, ScaleTransitionWarning, stacklevel=4)
    return result


def with_inputs(result: xr.Dataset, **more: Any) -> xr.Dataset:
    """Add to what a result records about its inputs."""
    return result.assign_attrs(inputs=to_json({**record(result, "inputs"), **more}))


def lines(result: xr.Dataset, attribute: str) -> list[str]:
    """Return a result's ``"warnings"`` or ``"citations"``, as a list."""
    return str(result.attrs.get(attribute, "")).splitlines()


def record(result: xr.Dataset, attribute: str) -> dict[str, Any]:
    """Return a result's ``"model"`` or ``"inputs"``, as plain data."""
    return dict(json.loads(result.attrs.get(attribute, "{}")))


def is_withheld(result: xr.Dataset) -> bool:
    """Say whether a result's main answer is undetermined. A coexistence result says so itself."""
    main = {"transition", "regional", "density", "optimum", "peak", "zero", "threshold"}
    is_coexistence = result.attrs.get("layout") == "coexistence"
    return not is_coexistence and bool(main & set(record(result, "inputs").get("withheld", ())))


def swept_dimensions(result: xr.Dataset) -> list[str]:
    """Return the dimensions of a decomposition's sweep, if it is one."""
    return [str(dim) for dim in result.mean_field.dims if dim != "output"]


def best_method(result: xr.Dataset) -> str:
    """Return the most trustworthy of a result's methods."""
    methods = list(map(str, result.method.values))
    return max(methods, key=lambda name: {"mean-field": 0, "quadratic": 1, "exact": 3}.get(name, 2))


def variable_names(result: xr.Dataset) -> list[str]:
    """Return the variables of a components result, also where a lone one has no dimension."""
    if "variable" in result.dims:
        return list(map(str, result["variable"].values))
    return list(map(str, record(result, "inputs").get("columns", ["the value"])))


def scale_of(result: xr.Dataset, name: str) -> str:
    """Return what a components result gives the variance of, such as ``log(N)``."""
    inputs = record(result, "inputs")
    error = inputs.get("error", {}).get(name)
    link = "logit" if error == "binomial" else "log"
    transform = link if error else inputs.get("transform", {}).get(name)
    return f"{transform}({name})" if transform else name


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or choose one so that the result can still be repeated."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    if not 0 <= whole(seed, "The seed") < 2**63:
        raise InputError(f"The seed must be a whole number from 0 to 2^63 - 1, not {seed!r}.")
    return int(seed)


def describe_model(model: LocalModel) -> dict[str, Any]:
    """Give what a result records about its model."""
    indexing = model.indexing
    return {
        **({"index": indexing.index.labels, "written": indexing.written} if indexing else {}),
        "name": model.name,
        "standing": model.standing,
        "time": model.time,
        "states": model.states,
        "units": model.units,
        "processes": [
            {"name": p.name, "output": p.output, "inputs": p.inputs, "formula": p.text}
            for p in model.processes
        ],
        "parameters": {
            name: attrs.asdict(parameter, recurse=False)
            for name, parameter in model.parameters.items()
        },
        "variables": {name: attrs.asdict(variable) for name, variable in model.variables.items()},
        "roles": {name: model.role(name) for name in model.inputs},
    }


def to_json(data: Any) -> str:
    """Write a record as strict JSON. A long array is summarised, and infinity becomes null."""
    return json.dumps(_plain(data), ensure_ascii=False, allow_nan=False)


def _plain(data: Any) -> Any:
    if isinstance(data, Mapping):
        return {str(key): _plain(value) for key, value in data.items()}
    if isinstance(data, np.ndarray | np.generic | xr.DataArray):
        array = np.asarray(data)
        if array.size > 1000 and array.dtype.kind in "fiu":
            return _plain({"shape": array.shape, "min": array.min(), "max": array.max()})
        return _plain(array.tolist())
    if isinstance(data, list | tuple):
        return [_plain(value) for value in data]
    if isinstance(data, float) and not math.isfinite(data):
        return None
    return data if data is None or isinstance(data, str | int | float) else str(data)


def _joined(texts: Iterable[str]) -> str:
    return "\n".join(dict.fromkeys(" ".join(text.split()) for text in texts if text.strip()))


def group_dimensions(result: xr.Dataset) -> list[str]:
    """Return the dimension for each column that a result was grouped by."""
    by = record(result, "inputs").get("by", [])
    return [by] if isinstance(by, str) else list(by)


def as_label(value: Any) -> str:
    """Write a coordinate's value as the label that it was in a table."""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def group_labels(result: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Return each group's name, such as ``2016/DM``, and its label in each of those dimensions."""
    records, dims, found = record(result, "groups"), group_dimensions(result), {}
    for labels in (
        product(*(np.atleast_1d(result[dim]).tolist() for dim in dims)) if records else ()
    ):
        name = "/".join(map(as_label, labels))
        if name in records:
            found[name] = dict(zip(dims, labels, strict=True))
    return found


def along_groups(result: xr.Dataset) -> xr.Dataset:
    """Line the groups up on one dimension, which is named as ``year/species``."""
    labels = group_labels(result)
    dims = [dim for dim in group_dimensions(result) if dim in result.dims]
    chosen = {dim: xr.Variable("_", [one[dim] for one in labels.values()]) for dim in dims}
    by = "/".join(group_dimensions(result))
    lined_up = result.sel(chosen).drop_vars(group_dimensions(result))
    return lined_up.rename_dims(_=by).assign_coords({by: list(labels)})


def each_group(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return the results that one with groups was made from, by label; none if it has no groups."""
    groups, records = {}, record(result, "groups")
    for label, by in group_labels(result).items():
        part = result.sel({dim: by[dim] for dim in by if dim in result.dims}, drop=True)
        own = records[label]
        part = part[[name for name in own["variables"] if name in part]]
        part = part.sel({dim: labels for dim, labels in own["labels"].items() if dim in part.dims})
        for dim in set(part.dims) & own["sizes"].keys() - own["labels"].keys():
            if part.sizes[dim] > own["sizes"][dim]:
                is_row = dim == "row"
                part = (
                    part.dropna(dim, how="all")
                    if is_row
                    else part.isel({dim: slice(own["sizes"][dim])})
                )
        part.attrs = {k: v for k, v in result.attrs.items() if k != "groups"} | own["attrs"]
        groups[label] = part.drop_vars(list(by), errors="ignore")
    return groups


def quantity_of(result: xr.Dataset, output: str = "") -> str:
    """Return what a result's model gives, in a word or two."""
    model, inputs = record(result, "model"), record(result, "inputs")
    outputs = list(dict.fromkeys(process["output"] for process in model.get("processes", ())))
    names = [process["name"] for process in model.get("processes", ())]
    if len(names) == 1 and names[0] != "total":
        return str(names[0])
    if model.get("time"):
        state = model["states"][outputs.index(output) if output in outputs else 0]
        return f"d{state}/dt" if model["time"] == "continuous" else f"next {state}"
    output = output or next(iter(outputs), "value")
    return str(inputs.get("response") or output) if output == "value" else output

"""The layout of every result, and the record that each one carries.

A result is an ``xarray.Dataset`` with flat coordinates. Its attributes are text or integers, so it
survives netCDF unchanged:

``format_version``, ``format_revision``, ``package_version``, ``layout``
``model``, ``inputs``      JSON text; ``record`` parses it
``seed``                   an integer, or ``"none"`` when nothing was random
``standing``               such as ``"illustrative, simulated"``; empty for a user's own numbers
``citations``, ``warnings``  one to a line; ``lines`` splits them
``checks``                 JSON text; ``checks_of`` reads it
"""

from __future__ import annotations

import json
import math
import warnings as python_warnings
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import selection  # noqa: F401  (Importing it lets sel take a method's name.)
from stt_core.checks import Check
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces.local_model import LocalModel
from stt_core.layouts import Layout, layout_named, layout_of
from stt_core.quantities import as_integer
from stt_core.references import REFERENCES
from stt_core.variable_roles import with_roles
from stt_core.version import __version__

FORMAT_VERSION = 1
FORMAT_REVISION = 1
"""Counts the additions to the format. ``load`` fills them in for a result that lacks them."""

THEORY = REFERENCES["Chesson et al. 2005"]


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
    checks: Iterable[Check] = (),
) -> xr.Dataset:
    """Attach the standard record to ``dataset``, and issue each warning once.

    A warning is plain text, or a ``Check`` that failed. ``checks`` may have any outcome.
    """
    for name, dimensions in (layout_named(layout) or Layout()).variables.items():
        if name not in dataset or not set(dimensions) <= set(dataset.variables[name].dims):
            raise ValueError(f"A {layout} result needs the variable {name}{list(dimensions)}.")
    return with_record(
        layout,
        dataset,
        model=model,
        inputs=inputs,
        seed=seed,
        standing=standing,
        citations=citations,
        warnings=warnings,
        checks=checks,
    )


def with_record(
    layout: str,
    dataset: xr.Dataset,
    *,
    model: LocalModel | None = None,
    inputs: Mapping[str, Any] | None = None,
    seed: int | None = None,
    standing: str = "",
    citations: Iterable[str] = (),
    warnings: Iterable[str] = (),
    checks: Iterable[Check] = (),
) -> xr.Dataset:
    """Do as ``make_result`` does, without looking the layout up, which may load plugins."""
    if model:
        standings = [model.standing, *(p.standing for p in model.parameters.values())]
    else:
        standings = []
    marks = {standing, *({"illustrative"} & set(standings))} - {""}
    said = check_attributes([*warnings, *checks])
    for warning in said["warnings"].splitlines():
        python_warnings.warn(warning, ScaleTransitionWarning, stacklevel=4)
    return with_roles(with_averager(dataset)).assign_attrs(
        format_version=FORMAT_VERSION,
        format_revision=FORMAT_REVISION,
        package_version=__version__,
        layout=layout,
        model=to_json(describe_model(model) if model else {}),
        inputs=to_json(inputs or {}),
        seed="none" if seed is None else int(seed),
        standing=", ".join(sorted(marks)),
        citations=_joined([*(model.citations if model else ()), *citations, THEORY]),
        **said,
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


def add_citations(result: xr.Dataset, citations: Iterable[str]) -> xr.Dataset:
    """Add to the references that a result lists."""
    return result.assign_attrs(
        citations=_joined([*attribute_lines(result, "citations"), *citations])
    )


def add_warnings(result: xr.Dataset, warnings: Iterable[str]) -> xr.Dataset:
    """Record further warnings or other checks in a result, and issue the warnings that are new."""
    before = attribute_lines(result, "warnings")
    result = result.assign_attrs(check_attributes([*checks_of(result), *warnings]))
    for warning in attribute_lines(result, "warnings")[len(before) :]:
        python_warnings.warn(warning, ScaleTransitionWarning, stacklevel=4)
    return result


def check_attributes(given: Iterable[str]) -> dict[str, str]:
    """Write checks as a result holds them. A topic has not passed if anything in it has failed."""
    checks: dict[str, Check] = {}
    for check in map(Check.of, given):
        message = " ".join(check.split())
        if message:
            checks.setdefault(message, check)
    failed = {check.topic for check in checks.values() if check.outcome == "failed"}
    stored = [
        {"topic": check.topic, "outcome": check.outcome, "message": message, "about": check.about}
        for message, check in checks.items()
        if check.outcome != "passed" or check.topic not in failed
    ]
    warnings = [message for message, check in checks.items() if check.outcome == "failed"]
    return {"warnings": "\n".join(warnings), "checks": json.dumps(stored, ensure_ascii=False)}


def checks_of(result: xr.Dataset) -> list[Check]:
    """List a result's checks, the failed ones first. An older result has just its warnings."""
    stored = [
        Check(entry["topic"], entry["outcome"], entry["message"], **entry["about"])
        for entry in json.loads(result.attrs.get("checks", "[]"))
    ]
    failed = {check.message: check for check in stored if check.outcome == "failed"}
    warnings = [failed.get(line) or Check.of(line) for line in attribute_lines(result, "warnings")]
    return [*warnings, *(check for check in stored if check.outcome != "failed")]


def warnings_of(result: xr.Dataset) -> list[Check]:
    """List the checks that failed."""
    return [check for check in checks_of(result) if check.outcome == "failed"]


def with_inputs(result: xr.Dataset, **more: Any) -> xr.Dataset:
    """Add to what a result records about its inputs."""
    return result.assign_attrs(inputs=to_json({**record(result, "inputs"), **more}))


def attribute_lines(result: xr.Dataset, attribute: str) -> list[str]:
    """Return a result's ``"warnings"`` or ``"citations"``, as a list."""
    return str(result.attrs.get(attribute, "")).splitlines()


def record(result: xr.Dataset, attribute: str) -> dict[str, Any]:
    """Return a result's ``"model"`` or ``"inputs"``, as plain data."""
    return dict(json.loads(result.attrs.get(attribute, "{}")))


def is_withheld(result: xr.Dataset) -> bool:
    """Say whether a result's main answer is undetermined."""
    withheld = record(result, "inputs").get("withheld")
    return bool(withheld and set(withheld) & set(layout_of(result).finding_needs))


def swept_dimensions(result: xr.Dataset) -> list[str]:
    """Return the dimensions of a result's sweep, if it has one."""
    inputs = record(result, "inputs")
    if "sweep" in inputs:
        return [dim for dim in inputs["sweep"] if dim in result.dims]
    has_terms = result.attrs.get("layout") in ("decomposition", "fitness")
    if has_terms:
        return [str(dim) for dim in result.mean_field.dims if dim != "output"]
    return []


def best_method(result: xr.Dataset) -> str:
    """Return the most trustworthy of a result's methods."""
    methods = list(map(str, result.method.values))
    return max(methods, key=lambda name: {"mean-field": 0, "quadratic": 1, "exact": 3}.get(name, 2))


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or choose one so that the result can still be repeated."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    if not 0 <= as_integer(seed, "The seed") < 2**63:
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
    if data is None or isinstance(data, str | int | float):
        return data
    return str(data)


def _joined(texts: Iterable[str]) -> str:
    return "\n".join(dict.fromkeys(" ".join(text.split()) for text in texts if text.strip()))


def output_quantity(result: xr.Dataset, output: str = "") -> str:
    """Return what a result's model gives, in a word or two."""
    model = record(result, "model")
    inputs = record(result, "inputs")
    outputs = list(dict.fromkeys(process["output"] for process in model.get("processes", ())))
    names = [process["name"] for process in model.get("processes", ())]
    if len(names) == 1 and names[0] != "total":
        return str(names[0])
    if model.get("time"):
        state = model["states"][outputs.index(output) if output in outputs else 0]
        if model["time"] == "continuous":
            return f"d{state}/dt"
        return f"next {state}"
    output = output or next(iter(outputs), "value")
    if output == "value":
        return str(inputs.get("response") or output)
    return output

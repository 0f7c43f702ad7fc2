"""Making a result, and reading the record that each one carries.

A result is an ``xarray.Dataset`` with flat coordinates. Its attributes are text or integers, so it
survives netCDF unchanged:

``format_version``, ``format_revision``, ``package_version``, ``layout``
``model``, ``inputs``        JSON text, which ``record`` parses
``seed``                     an integer, or ``"none"`` when nothing was random
``standing``                 such as ``"illustrative, simulated"``; empty for a user's own numbers
``citations``, ``warnings``  one to a line, which ``attribute_lines`` splits
``checks``                   JSON text, which ``checks_of`` reads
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

_THEORY_CITATION = REFERENCES["Chesson et al. 2005"]

# How far each method is trusted. Any other, such as Monte Carlo, comes just below exact.
_METHOD_RANKS = {"mean-field": 0, "quadratic": 1, "exact": 3}
_RANK_OF_OTHER_METHODS = 2

_MOST_NUMBERS_RECORDED = 1000  # A larger array is recorded by its shape and range.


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
    """Turn a dataset into a result, by recording how it was made. Each warning is issued once.

    Args:
        layout: The name of this kind of result. If a ``Layout`` is registered under that name, the
            dataset must have its variables.
        dataset: The numbers.
        model: The local model that they come from, if any.
        inputs: Any settings to record, as data that can be written as JSON.
        seed: The seed of the random numbers, or ``None`` if nothing was random.
        standing: Where the numbers come from, such as ``"simulated"``. The result is also marked
            ``illustrative`` if the model or any of its parameters is.
        citations: References to list, besides the model's and the one for the theory.
        warnings: Each is plain text, or a ``Check`` that failed.
        checks: Further checks, with any outcome. Those that failed are warnings too.

    Returns:
        The dataset with the record in its attributes, ready for ``summarise`` and ``save``.

    Examples:
        >>> import xarray as xr
        >>> import stt_core as stt
        >>> numbers = xr.Dataset({"crowding": 4.5})
        >>> result = stt.make_result("crowding", numbers, inputs={"quadrats": 40}, seed=1)
        >>> result.attrs["layout"], result.attrs["seed"]
        ('crowding', 1)
        >>> stt.record(result, "inputs")
        {'quadrats': 40}
    """
    required_variables = (layout_named(layout) or Layout()).variables
    for name, dimensions in required_variables.items():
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
    """Do as ``make_result`` does, but without looking up the layout, which may load plugins."""
    standings = {standing}
    if model and _is_illustrative(model):
        standings.add("illustrative")

    check_texts = check_attributes([*warnings, *checks])
    for warning in check_texts["warnings"].splitlines():
        python_warnings.warn(warning, ScaleTransitionWarning, stacklevel=4)

    model_record = describe_model(model) if model else {}
    model_citations = model.citations if model else ()
    return with_roles(with_averager(dataset)).assign_attrs(
        format_version=FORMAT_VERSION,
        format_revision=FORMAT_REVISION,
        package_version=__version__,
        layout=layout,
        model=to_json(model_record),
        inputs=to_json(inputs or {}),
        seed="none" if seed is None else int(seed),
        standing=_join_standings(standings),
        citations=_join_distinct_lines([*model_citations, *citations, _THEORY_CITATION]),
        **check_texts,
    )


def _is_illustrative(model: LocalModel) -> bool:
    """Say whether a model's equations, or any of its parameters, are only illustrative."""
    if model.standing == "illustrative":
        return True
    return any(parameter.standing == "illustrative" for parameter in model.parameters.values())


def _join_standings(standings: Iterable[str]) -> str:
    return ", ".join(sorted(set(standings) - {""}))


def _join_distinct_lines(texts: Iterable[str]) -> str:
    """Put each text on one line of its own, leaving out blanks and repeats."""
    lines = [" ".join(text.split()) for text in texts if text.strip()]
    return "\n".join(dict.fromkeys(lines))


def with_averager(dataset: xr.Dataset) -> xr.Dataset:
    """Repeat the ``method`` labels as ``averager``, since xarray's ``sel`` reserves ``method``."""
    if "method" not in dataset.dims or "method" not in dataset.coords:
        return dataset
    if "averager" in dataset.coords and np.array_equal(dataset["averager"], dataset["method"]):
        return dataset
    labels = np.array(dataset["method"].values, dtype=str)
    return dataset.assign_coords(averager=("method", labels))


def add_standing(result: xr.Dataset, standing: str) -> xr.Dataset:
    """Mark a result with where its numbers come from.

    Args:
        result: Any result.
        standing: ``published``, ``inferred``, ``illustrative`` or ``simulated``. Separate several
            with a comma and a space.

    Returns:
        A copy of the result, whose ``standing`` attribute lists these and any that it had.

    Examples:
        >>> import stt_core as stt
        >>> result = stt.decompose(stt.FormulaModel("N^2"), stt.Gamma("N", 2, cv=0.5))
        >>> stt.add_standing(result, "illustrative").attrs["standing"]
        'illustrative'
    """
    standings = result.attrs["standing"].split(", ") + standing.split(", ")
    return result.assign_attrs(standing=_join_standings(standings))


def add_citations(result: xr.Dataset, citations: Iterable[str]) -> xr.Dataset:
    """Return a copy of a result that also lists these references."""
    all_citations = [*attribute_lines(result, "citations"), *citations]
    return result.assign_attrs(citations=_join_distinct_lines(all_citations))


def add_warnings(result: xr.Dataset, warnings: Iterable[str]) -> xr.Dataset:
    """Record further warnings or other checks in a result, and issue the warnings that are new.

    Args:
        result: Any result.
        warnings: Each is plain text, or a ``Check`` with any outcome.

    Returns:
        A copy of the result, with these after its earlier checks.
    """
    earlier_count = len(attribute_lines(result, "warnings"))
    result = result.assign_attrs(check_attributes([*checks_of(result), *warnings]))
    for warning in attribute_lines(result, "warnings")[earlier_count:]:
        python_warnings.warn(warning, ScaleTransitionWarning, stacklevel=4)
    return result


def with_inputs(result: xr.Dataset, **more: Any) -> xr.Dataset:
    """Add to what a result records about its inputs.

    Args:
        result: Any result.
        **more: Settings to record. Each replaces any earlier setting of the same name.

    Returns:
        A copy of the result, with a new ``inputs`` attribute.
    """
    inputs = {**record(result, "inputs"), **more}
    return result.assign_attrs(inputs=to_json(inputs))


def check_attributes(checks: Iterable[str]) -> dict[str, str]:
    """Return the ``warnings`` and ``checks`` attributes that store some checks in a result.

    Plain text counts as a check that failed. Each message is stored once. A check that passed is
    left out if another on the same topic failed.
    """
    checks_by_message: dict[str, Check] = {}
    for check in map(Check.of, checks):
        message = " ".join(check.split())
        if message:
            checks_by_message.setdefault(message, check)

    warnings = []
    failed_topics = set()
    for message, check in checks_by_message.items():
        if check.outcome == "failed":
            warnings.append(message)
            failed_topics.add(check.topic)

    check_records = []
    for message, check in checks_by_message.items():
        if check.outcome == "passed" and check.topic in failed_topics:
            continue
        check_records.append(
            {
                "topic": check.topic,
                "outcome": check.outcome,
                "message": message,
                "about": check.about,
            }
        )
    return {
        "warnings": "\n".join(warnings),
        "checks": json.dumps(check_records, ensure_ascii=False),
    }


def checks_of(result: xr.Dataset) -> list[Check]:
    """List the checks that a result records.

    Args:
        result: Any result.

    Returns:
        Its checks, with those that failed first. A result from an older release has only its
        warnings, each as a failed check with no topic.

    Examples:
        >>> import xarray as xr
        >>> import stt_core as stt
        >>> check = stt.Check.passed("Units", "Neighbouring sites are not alike.")
        >>> result = stt.make_result("crowding", xr.Dataset(), checks=[check])
        >>> [(check.topic, check.outcome) for check in stt.checks_of(result)]
        [('Units', 'passed')]
    """
    failures_by_message = {}
    other_checks = []
    for stored in json.loads(result.attrs.get("checks", "[]")):
        check = Check(stored["topic"], stored["outcome"], stored["message"], **stored["about"])
        if check.outcome == "failed":
            failures_by_message[check.message] = check
        else:
            other_checks.append(check)

    failures = []
    for warning in attribute_lines(result, "warnings"):
        failures.append(failures_by_message.get(warning) or Check.of(warning))
    return failures + other_checks


def warnings_of(result: xr.Dataset) -> list[Check]:
    """List a result's warnings.

    Args:
        result: Any result.

    Returns:
        The checks that failed. Each is also a string, which is its message.
    """
    return [check for check in checks_of(result) if check.outcome == "failed"]


def attribute_lines(result: xr.Dataset, attribute: str) -> list[str]:
    """Read an attribute of a result that holds one text to a line.

    Args:
        result: Any result.
        attribute: ``"warnings"`` or ``"citations"``.

    Returns:
        The lines, or an empty list if the result lacks the attribute.
    """
    return str(result.attrs.get(attribute, "")).splitlines()


def record(result: xr.Dataset, attribute: str) -> dict[str, Any]:
    """Read what a result records about how it was made.

    Args:
        result: Any result.
        attribute: ``"model"`` for its processes and parameters, or ``"inputs"`` for its settings.

    Returns:
        The record as plain dictionaries and lists. It is empty if the result lacks the attribute.

    Examples:
        >>> import stt_core as stt
        >>> model = stt.FormulaModel("a*N^2", parameters={"a": 3})
        >>> result = stt.decompose(model, stt.Gamma("N", 2, cv=0.5))
        >>> stt.record(result, "model")["parameters"]["a"]["value"]
        3.0
    """
    return dict(json.loads(result.attrs.get(attribute, "{}")))


def is_withheld(result: xr.Dataset) -> bool:
    """Say whether a result's main answer is withheld, because a parameter is undetermined."""
    withheld_variables = record(result, "inputs").get("withheld")
    if not withheld_variables:
        return False
    return not set(withheld_variables).isdisjoint(layout_of(result).finding_needs)


def swept_dimensions(result: xr.Dataset) -> list[str]:
    """Find the dimensions of a result's sweep.

    Args:
        result: Any result.

    Returns:
        Their names, or an empty list if there is no sweep.
    """
    inputs = record(result, "inputs")
    if "sweep" in inputs:
        return [dim for dim in inputs["sweep"] if dim in result.dims]
    has_terms = result.attrs.get("layout") in ("decomposition", "fitness")
    if has_terms:
        return [str(dim) for dim in result.mean_field.dims if dim != "output"]
    return []


def best_method(result: xr.Dataset) -> str:
    """Choose the most trustworthy of a result's methods of averaging.

    Args:
        result: A result with the dimension ``method``.

    Returns:
        ``exact`` if it is there. Failing that, the first method of another name, such as a Monte
        Carlo one; then ``quadratic``; and last of all ``mean-field``.
    """
    methods = [str(method) for method in result.method.values]
    return max(methods, key=lambda method: _METHOD_RANKS.get(method, _RANK_OF_OTHER_METHODS))


def output_quantity(result: xr.Dataset, output: str = "") -> str:
    """Say in a word or two what a result's model computes, for a sentence or an axis.

    Args:
        result: Any result.
        output: One of the model's outputs. By default, the first.

    Returns:
        The name of the model's only process, if it was given one. Otherwise ``dN/dt`` or ``next N``
        for a model with states, or else the name of the output or of the fitted response.
    """
    model = record(result, "model")
    inputs = record(result, "inputs")
    processes = model.get("processes", ())
    if len(processes) == 1 and processes[0]["name"] != "total":
        return str(processes[0]["name"])

    outputs = list(dict.fromkeys(process["output"] for process in processes))
    if model.get("time"):
        position = outputs.index(output) if output in outputs else 0
        state = model["states"][position]
        if model["time"] == "continuous":
            return f"d{state}/dt"
        return f"next {state}"

    if not output:
        output = outputs[0] if outputs else "value"
    if output == "value":
        return str(inputs.get("response") or output)
    return output


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or choose one so that the result can still be repeated.

    Args:
        seed: A whole number from 0 to 2^63 - 1, or ``None`` to choose one at random.

    Returns:
        The seed to use and to record.
    """
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    if not 0 <= as_integer(seed, "The seed") < 2**63:
        raise InputError(f"The seed must be a whole number from 0 to 2^63 - 1, not {seed!r}.")
    return int(seed)


def describe_model(model: LocalModel) -> dict[str, Any]:
    """Describe a model, for the record that a result carries.

    Args:
        model: Any local model.

    Returns:
        Its name, states, processes, parameters, variables and so on, ready for ``to_json``. A model
        with indices also has its ``index``, and its formulas as they were ``written``.
    """
    description: dict[str, Any] = {}
    if model.indexing:
        description["index"] = model.indexing.index.labels
        description["written"] = model.indexing.written
    processes = [
        {
            "name": process.name,
            "output": process.output,
            "inputs": process.inputs,
            "formula": process.text,
        }
        for process in model.processes
    ]
    return description | {
        "name": model.name,
        "standing": model.standing,
        "time": model.time,
        "states": model.states,
        "units": model.units,
        "processes": processes,
        "parameters": {
            name: attrs.asdict(parameter, recurse=False)
            for name, parameter in model.parameters.items()
        },
        "variables": {name: attrs.asdict(variable) for name, variable in model.variables.items()},
        "roles": {name: model.role(name) for name in model.inputs},
    }


def to_json(data: Any) -> str:
    """Write a record as strict JSON.

    Args:
        data: Mappings, lists, arrays, numbers and text. Anything else is written as its ``str``.

    Returns:
        JSON text. Infinity and NaN become null, and an array of more than 1,000 numbers is replaced
        by its shape, minimum and maximum.
    """
    return json.dumps(_as_json_data(data), ensure_ascii=False, allow_nan=False)


def _as_json_data(data: Any) -> Any:
    if isinstance(data, Mapping):
        return {str(key): _as_json_data(value) for key, value in data.items()}
    if isinstance(data, np.ndarray | np.generic | xr.DataArray):
        array = np.asarray(data)
        if array.size > _MOST_NUMBERS_RECORDED and array.dtype.kind in "fiu":
            return _as_json_data({"shape": array.shape, "min": array.min(), "max": array.max()})
        return _as_json_data(array.tolist())
    if isinstance(data, list | tuple):
        return [_as_json_data(value) for value in data]
    if isinstance(data, float) and not math.isfinite(data):
        return None
    if data is None or isinstance(data, str | int | float):
        return data
    return str(data)

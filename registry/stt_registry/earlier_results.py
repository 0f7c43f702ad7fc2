"""Filling in, for a result that an earlier release stored, the data that it holds only as text."""

from __future__ import annotations

import re
import tomllib

import xarray as xr

from stt_core.averaging.terms import Term, variable_coordinates
from stt_core.checks import Check
from stt_core.quantities import split_names
from stt_core.result import (
    FORMAT_REVISION,
    attribute_lines,
    check_attributes,
    record,
    to_json,
    with_averager,
)
from stt_core.variable_roles import with_roles
from stt_registry.hooks import TAKEN_HEADINGS

_OF_THE_APPROXIMATION = re.compile(r"The quadratic (approximation|closure) ")


def migrate_result(result: xr.Dataset) -> xr.Dataset:
    """Add the records that a new result has to one that an earlier release stored.

    ``load`` does this already. It is needed for a result that was opened by xarray.

    Args:
        result: A result from any release.

    Returns:
        The result, with the same numbers, at the present ``format_revision``.
    """
    result = with_averager(result)
    if "format_revision" in result.attrs:
        return result
    result = with_roles(result)
    result = _with_variables_of_terms(result)
    result = _with_topics(result)
    result = _with_keys_of_questions(result)
    return result.assign_attrs(format_revision=FORMAT_REVISION)


def _with_variables_of_terms(result: xr.Dataset) -> xr.Dataset:
    """Read each term's variables from its name, as in ``grazing:Cov(R,C)``."""
    if "term" not in result.indexes:
        return result
    processes = {process["name"] for process in record(result, "model").get("processes", ())}
    if "process" in result.coords:  # Groups may have different models.
        processes.update(map(str, result["process"].values.flat))
    any_process = "|".join(map(re.escape, sorted(processes)))
    second_order = re.compile(rf"(?P<process>{any_process}):(?:Var|Cov)\((?P<variables>.*)\)")
    terms = []
    for name in result["term"].values:
        match = second_order.fullmatch(str(name))
        if match:
            variables = split_names(match["variables"])
            terms.append(Term(match["process"], (variables[0], variables[-1])))
        else:
            terms.append(Term("", None))
    if "process" not in result.coords and not any(term.pair for term in terms):
        return result  # These are terms of some other kind.
    return result.assign_coords(variable_coordinates(terms))


def _with_topics(result: xr.Dataset) -> xr.Dataset:
    """Turn bare warnings into checks, with a topic for those about the quadratic approximation."""
    if "checks" in result.attrs:
        return result
    checks = []
    for warning in attribute_lines(result, "warnings"):
        topic = "Approximation" if _OF_THE_APPROXIMATION.search(warning) else ""
        checks.append(Check.failed(topic, warning))
    return result.assign_attrs(check_attributes(checks))


def _with_keys_of_questions(result: xr.Dataset) -> xr.Dataset:
    """Read which keys each question was given from the text of the study file."""
    try:
        study = tomllib.loads(str(result.attrs["study"]))
    except (KeyError, tomllib.TOMLDecodeError):  # It was not made from a study file.
        return result
    keys_by_question = {}
    for heading, section in study.items():
        if heading not in TAKEN_HEADINGS and isinstance(section, dict):
            keys_by_question[heading] = list(section)
    return result.assign_attrs(question_keys=to_json(keys_by_question))

"""Every variable in the table of layouts in docs/results.md has a test of its value.

A test claims variables with ``@pytest.mark.verifies(layout, variable, ...)``, or by an entry in
credits.toml. The sources are read and not run, so slow tests count when only the quick ones run.
"""

import ast
import json
import re
import tomllib
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest

import stt_registry

HERE = Path(__file__).parent
TESTS = HERE.parent
MARKER = "pytest.mark.verifies"


class Claim(NamedTuple):
    """``test`` is FILE::FUNCTION under tests/, or "R: " and the name of a fit."""

    layout: str
    variable: str
    test: str


def documented_variables():
    """Give each layout's variables: whatever its row of the table sets as code."""
    page = (TESTS.parent / "docs" / "results.md").read_text(encoding="utf-8")
    section = page.split("## Layouts")[1].split("\n## ")[0]
    rows = re.findall(r"^\| ([a-z_]+) \| (.*) \|$", section, re.MULTILINE)
    return {layout: set(re.findall(r"`([^`]+)`", text)) for layout, text in rows}


@cache
def functions_in(path):
    module = ast.parse(path.read_text(encoding="utf-8"))
    return {node.name: node for node in module.body if isinstance(node, ast.FunctionDef)}


def is_marker(decorator):
    return isinstance(decorator, ast.Call) and ast.unparse(decorator.func) == MARKER


@cache
def claims():
    listed = []
    for path in sorted(TESTS.rglob("test_*.py")):
        for name, function in functions_in(path).items():
            test = f"{path.relative_to(TESTS).as_posix()}::{name}"
            for marker in filter(is_marker, function.decorator_list):
                layout, *variables = map(ast.literal_eval, marker.args)
                listed += [Claim(layout, variable, test) for variable in variables]
    credits = tomllib.loads((HERE / "credits.toml").read_text(encoding="utf-8"))
    for layout, tests in credits.items():
        listed += [Claim(layout, variable, test) for variable, test in tests.items()]
    return listed


def names_read_by(function):
    """Give the attributes and strings in a test and in its parameters, but not in its marker."""
    decorators = [decorator for decorator in function.decorator_list if not is_marker(decorator)]
    names = set()
    for part in [*decorators, *function.body]:
        for node in ast.walk(part):
            if isinstance(node, ast.Attribute):
                names.add(node.attr)
            elif isinstance(node, ast.Constant):
                names.add(node.value)
    return names


def objection_to(function, variable):
    """Say why this test cannot stand for the variable, or give None if it can."""
    if not function.name.startswith("test_"):
        return "is no test"
    if variable not in names_read_by(function):
        return "never reads it"
    if "real_data" in [argument.arg for argument in function.args.args]:
        return "is skipped without the field data"
    for decorator in function.decorator_list:
        if re.match(r"pytest\.mark\.(skip|xfail)", ast.unparse(decorator)):
            return "is skipped, or expected to fail"
    return None


def objection_to_claim(claim):
    if claim.test.startswith("R: "):
        answers = json.loads((TESTS / "against_r" / "answers.json").read_text())
        fit = answers.get(claim.test.removeprefix("R: "), {})
        return None if claim.variable in fit else "has no such answer"
    file, name = claim.test.split("::")
    if not (TESTS / file).is_file() or name not in functions_in(TESTS / file):
        return "does not exist"
    return objection_to(functions_in(TESTS / file)[name], claim.variable)


def test_the_table_has_a_row_for_every_layout():
    documented = documented_variables()
    of_plugins = stt_registry.registry().offered("layout")
    assert set(documented) == {"decomposition", "fitness", *of_plugins}
    assert all(documented.values())


@pytest.mark.parametrize("layout", documented_variables())
def test_every_documented_variable_has_a_test(layout):
    claimed = {claim.variable for claim in claims() if claim.layout == layout}
    untested = sorted(documented_variables()[layout] - claimed)
    assert not untested, (
        f"Test {', '.join(untested)} against something independent, and mark each test with "
        f'@{MARKER}("{layout}", ...).'
    )


def test_every_claimed_variable_is_documented():
    documented = documented_variables()
    unknown = [
        claim for claim in claims() if claim.variable not in documented.get(claim.layout, ())
    ]
    assert not unknown, "Add these to the table of layouts in docs/results.md."


def test_every_claim_is_of_a_test_that_runs_and_reads_the_variable():
    objections = []
    for claim in claims():
        objection = objection_to_claim(claim)
        if objection:
            objections.append(f"For {claim.variable} of {claim.layout}, {claim.test} {objection}.")
    assert not objections, "\n".join(objections)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("def test_it(): assert fit.aic == 3", None),
        ("def test_it(): assert fit['aic'] == 3", None),
        (f"@{MARKER}('fit', 'aic')\ndef test_it(): assert fit.aicc == 3", "never reads it"),
        ("def check_it(): assert fit.aic == 3", "is no test"),
        ("def test_it(real_data): assert fit.aic == 3", "is skipped without the field data"),
        ("@pytest.mark.xfail\ndef test_it(): assert fit.aic", "is skipped, or expected to fail"),
    ],
)
def test_an_empty_claim_is_noticed(source, expected):
    assert objection_to(ast.parse(source).body[0], "aic") == expected

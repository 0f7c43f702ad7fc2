"""Every public function and class documents its arguments, and each entry point's example runs."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import stt_core as stt
import stt_registry
from stt_core.sections import Section, keys_of

TOOLS = Path(__file__).parents[1] / "tools"
PUBLIC_NAMES = runpy.run_path(TOOLS / "surface.py")["public_names"]()
API_PAGE = runpy.run_path(TOOLS / "api_page.py")

# The functions that users call, and the classes that they make most often.
ENTRY_POINTS = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (stt, stt_registry)
    for name in package.__all__
    if inspect.isfunction(getattr(package, name))
} | {
    f"stt_core.{name}": getattr(stt, name)
    for name in ("FormulaModel", "FunctionModel", "Moments", "Gamma", "Sample", "RegionalModel")
}


def is_ours(thing):
    is_callable = inspect.isroutine(inspect.unwrap(thing)) or inspect.isclass(thing)
    return is_callable and getattr(thing, "__module__", "").startswith("stt_")


def public_callables():
    """Each public function and class, and each method that the API's page lists, by its source."""
    things = [thing for thing in PUBLIC_NAMES.values() if is_ours(thing)]
    for names in API_PAGE["PUBLIC"].values():
        for kind in filter(inspect.isclass, names.values()):
            things += [getattr(kind, name) for name in API_PAGE["documented_members"](kind)]
    return {f"{thing.__module__}.{thing.__qualname__}": thing for thing in things if is_ours(thing)}


def documented_arguments(docstring):
    sections = re.findall(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", docstring, re.MULTILINE)
    entries = re.findall(r"^    ([\w*, ]+): \S", "\n".join(sections), re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def omissions(thing):
    """List the arguments, and any return value, that a docstring leaves out."""
    docstring = inspect.getdoc(thing) or ""
    documented = documented_arguments(docstring)
    if inspect.isclass(thing):
        if issubclass(thing, BaseException | dict):  # These take the built-in arguments.
            return []
        for parent in thing.__mro__[1:]:
            documented |= documented_arguments(inspect.getdoc(parent) or "")
        if issubclass(thing, Section):
            documented |= {name for name, key in keys_of(thing).items() if key.meaning}
    signature = inspect.signature(thing)
    arguments = [name for name in signature.parameters if name != "self" and name[0] != "_"]
    missing = [name for name in arguments if name not in documented]
    returns_a_value = signature.return_annotation not in (None, "None")
    says_what = re.search(r"^(Returns|Yields):\n    \S", docstring, re.MULTILINE)
    if not inspect.isclass(thing) and returns_a_value and not says_what:
        missing.append("Returns")
    return missing if docstring else ["a docstring"]


CALLABLES = public_callables()


@pytest.mark.parametrize("name", CALLABLES)
def test_arguments_and_return_values_are_documented(name):
    assert omissions(CALLABLES[name]) == []


def test_an_undocumented_argument_is_noticed():
    def scaled(value: float, factor: float) -> float:
        """Multiply a value by a factor.

        Args:
            value: Any number.
        """

    assert omissions(scaled) == ["factor", "Returns"]


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_each_entry_point_has_an_example_that_gives_its_stated_output(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docstring = inspect.getdoc(ENTRY_POINTS[name])
    example = doctest.DocTestParser().get_doctest(docstring, {}, name, None, None)
    assert any(step.want for step in example.examples), "It needs an example that shows output."
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example, out=report.append).failed == 0, "".join(report)

"""A section's class is the one list of its keys. Arguments and options must match it."""

import inspect

import pytest

import stt_core as stt
from stt_core.sections import keys_of
from stt_methods.fitting.keys import CalibrateKeys, SimexKeys
from stt_methods.landscapes.settings import KernelKeys
from stt_registry.study_document import headings, section_named

SECTIONS = {heading: section_named(heading) for heading in headings()}
STEP = "name data where estimator options"
REQUIRED = {"models", "columns", "means", "variances", "components"}  # In Python, that is.

# A section, what takes its keys in Python, and the keys that reach it in some other way.
IN_PYTHON = [
    (SECTIONS["averaging"], [stt.analyse], ""),
    (SECTIONS["averaging"], [stt.decompose], ""),
    (SECTIONS["averaging"], [stt.simulate], "methods"),
    (SECTIONS["averaging"], [stt.coexist], "methods"),
    (SECTIONS["simulation"], [stt.simulate], ""),
    (SECTIONS["coexistence"], [stt.coexist], ""),
    (SECTIONS["data"], [stt.read_table, stt.Step], "file"),
    (SECTIONS["fit"], [stt.Likelihood, stt.Step], f"{STEP} formulas simex calibrate"),
    (
        SECTIONS["variation"],
        [stt.Components, stt.Sample, stt.Moments, stt.Nested, stt.Step],
        f"{STEP} choices",
    ),
    (SimexKeys, [stt.Simex], ""),
    (CalibrateKeys, [stt.Calibration], ""),
    (KernelKeys, [stt.Kernel], ""),
]


@pytest.mark.parametrize(("section", "takers", "otherwise"), IN_PYTHON)
def test_each_key_is_an_argument_with_the_same_default(section, takers, otherwise):
    arguments = {}
    for taker in reversed(takers):
        arguments |= inspect.signature(taker).parameters
    for name, key in keys_of(section).items():
        if key.in_files and name not in otherwise.split():
            theirs = arguments[name].default
            # A file leaves these to its other keys, or to the study's seed.
            is_open = key.default is None or key.is_needed or name in REQUIRED
            is_empty = not key.default and (not theirs or repr(theirs) == "NOTHING")
            assert is_open or is_empty or theirs == key.default, name


@pytest.mark.parametrize(
    ("section", "command", "otherwise"),
    [
        ("model", "decompose", ""),
        ("data", "decompose", ""),
        ("variation", "decompose", ""),
        ("averaging", "decompose", ""),
        ("averaging", "run", ""),
        ("averaging", "equilibria", "methods"),
        ("averaging", "simulate", "methods"),
        ("averaging", "coexist", "methods"),
        ("fit", "fit", ""),
        ("dynamics", "equilibria", ""),
        ("simulation", "simulate", ""),
        ("coexistence", "coexist", ""),
    ],
)
def test_each_key_is_an_option_of_its_sections_command(cli, section, command, otherwise):
    words = set(cli(command, "--help").out.split())
    keys = keys_of(SECTIONS[section]).values()
    assert {key.option for key in keys if key.option and key.name not in otherwise.split()} <= words


def test_each_key_says_what_it_means():
    for section in SECTIONS.values():
        assert all(key.meaning.endswith((".", ",")) for key in keys_of(section).values())

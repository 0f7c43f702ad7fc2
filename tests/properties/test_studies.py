"""What must hold for any study, whichever keys it has."""

import contextlib
import copy
import functools
import io
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, assume, event, given, settings
from hypothesis import strategies as st

import stt_core as stt
from stt_core.grouped import split_groups
from stt_registry import compare, run_study
from stt_registry.cli import main
from studies import QUESTIONS, as_call, as_file, as_options, keys_in_files, studies, tables_of

pytestmark = pytest.mark.slow

# A study takes far longer than a formula does, and shrinking a failed one would take minutes.
fewer = settings(max_examples=settings().max_examples // 16, phases=[Phase.generate])

PARTS = {"dynamics": "equilibria", "simulation": "simulation", "coexistence": "coexistence"}
COMMANDS = {"dynamics": "equilibria", "simulation": "simulate", "coexistence": "coexist"}


@contextlib.contextmanager
def written(study):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield as_file(study, Path())


def run(study):
    """The results, or the message if the study is refused."""
    with written(study) as path:
        try:
            return run_study(path, progress=False)
        except stt.InputError as error:
            return str(error).removeprefix(f"{path}: ")


def results_of(study):
    found = run(study)
    event(f"refused: {found[:50]}" if isinstance(found, str) else "ran")
    assume(not isinstance(found, str))
    return found


def command(*words):
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        return main(list(map(str, words))), err.getvalue()


def saved_by(folder, *words):
    status, message = command(*words, "--out", folder / "out.nc")
    assert status == 0, message
    return stt.load(folder / "out.nc")


def assert_same(first, second):
    xr.testing.assert_allclose(first, second, rtol=1e-9, atol=1e-12)


@fewer
@given(studies(), st.booleans())
def test_files_calls_and_commands_agree(study, samples):
    expected = results_of(study)
    steps, options = as_call(study, samples)
    for part, found in stt.analyse(*steps, **options).items():
        assert_same(found, expected[part])
    averaging = as_options("averaging", study["averaging"] | {"seed": None})
    for section in PARTS.keys() & study.keys():
        seed = {"seed": study["averaging"].get("seed", 0)}
        table = {"patches": "patches"} if study[section].get("patches") == "patches" else {}
        with written(study | {section: table, "averaging": seed}) as path:
            words = [COMMANDS[section], path, *as_options(section, study[section]), *averaging]
            assert_same(saved_by(path.parent, *words), expected[PARTS[section]])
    model, (survey, *others) = study["model"], study["variation"]
    if (
        not (others or "fit" in study)
        and isinstance(model.get("formula"), str)
        and "result" in expected
    ):
        keys = {k: v["value"] if isinstance(v, dict) else v for k, v in model["parameters"].items()}
        words = [
            f"--se={k}={v['se']}" for k, v in model["parameters"].items() if isinstance(v, dict)
        ]
        words += as_options("model", model | {"parameters": keys, "draws": None})
        words += as_options("variation", survey, method="--components-method")
        with written(study) as path:
            words += [path.with_name("survey.csv")] * ("data" in survey)
            words += [f"--draws={path.with_name('draws.csv')}"] * ("draws" in model)
            if "by" not in study["averaging"] or {*tables_of(study)} & {"survey", "draws"}:
                words += as_options("averaging", study["averaging"])
                found = saved_by(path.parent, "decompose", *words)
                assert_same(found, expected["result"])


@fewer
@given(studies(), st.data())
def test_adding_a_question_changes_no_other_answer(study, data):
    assume(asked := [name for name in QUESTIONS if name in study])
    left_out = data.draw(st.sampled_from(asked))
    # The multiplier and the closure describe the model, and so belong to the other questions too.
    assume(left_out != "dynamics" or not study["dynamics"].keys() & {"multiplier", "closure"})
    more = results_of(study)
    fewer = run({name: keys for name, keys in study.items() if name != left_out})
    assume(not isinstance(fewer, str))
    for part, result in fewer.items():
        xr.testing.assert_equal(result, more[part])
        assert result.attrs["warnings"] == more[part].attrs["warnings"]


@fewer
@given(st.one_of(studies(), studies(by=True)))
def test_a_comparison_and_an_export_agree_with_their_study(study):
    results = results_of(study)
    assume("result" in results)
    with written(study) as path:
        found = compare(path, roles=dict.fromkeys(results["result"]["variable"].values, "density"))
        status, _ = command("export", path, "--out", "regional.py")
        exported = runpy.run_path("regional.py")["regional"] if status == 0 else None
    assert stt.summarise(found).finding
    terms = results["result"].contribution.sel(method=found.method.values[0])
    assert found.term_contribution.sum() == pytest.approx(float(terms.sum()), abs=1e-8)
    means = found.regional_equilibrium.values
    if exported and np.isfinite(means).all() and "methods" not in study["averaging"]:
        event("exported")
        is_rate = study["model"].get("time") == "continuous"
        np.testing.assert_allclose(exported(means) + is_rate * means, means, rtol=1e-5, atol=1e-8)


@fewer
@given(studies(by=True), st.sampled_from(["a", "b"]))
def test_groups_equal_separate_runs(study, label):
    assume("by" in study["averaging"])
    together = results_of(study)
    averaging = {key: value for key, value in study["averaging"].items() if key != "by"}
    data = {name: {"where": {"g": label}} for name in tables_of(study)}
    alone = run(study | {"averaging": averaging, "data": data})
    if isinstance(alone, str):
        assert f"g {label} is left out" in next(iter(together.values())).attrs["warnings"]
        return
    for part, expected in alone.items():
        found = split_groups(together[part])[label]
        for name, values in expected.data_vars.items():
            own = found[name].reindex_like(values).transpose(*values.dims)
            assert_same(own.variable, values.variable)


SWEEPS = {
    "b": (["model", "parameters", "b"], [0.15, 0.3]),
    "a": (["model", "parameters", "a"], [4, 2.5]),
    "dynamics.multiplier": (["dynamics", "multiplier"], [1, 1.2]),
    "simulation.retention": (["simulation", "retention"], [0.1, 0.8]),
    "coexistence.retention": (["coexistence", "retention"], [0.1, 0.8]),
}


@fewer
@given(studies(), st.data())
def test_a_sweep_equals_separate_runs(study, data):
    # A fitted parameter cannot be stated in a separate run, and [dynamics] may sweep b itself.
    names = [name for name in SWEEPS if name.partition(".")[0] in study]
    names += [name for name in "ab" if "fit" not in study and f"'{name}': [" not in str(study)]
    assume(names)
    names = data.draw(st.lists(st.sampled_from(names), min_size=1, max_size=2, unique=True))
    place = {name: data.draw(st.sampled_from(SWEEPS[name][1])) for name in names}
    alone = copy.deepcopy(study)
    for name, value in place.items():
        *path, key = SWEEPS[name][0]
        functools.reduce(dict.get, path, alone)[key] = value
    expected, together = results_of(alone), run(study | {"sweep": {n: SWEEPS[n][1] for n in names}})
    assert not isinstance(together, str), together
    for part, result in expected.items():
        found = together[part]
        assert stt.summarise(found).finding
        if part == "result" or ("question" in result.attrs and result.layout != "taylor"):
            event(f"compared {part}")
            found = found.sel(place, drop=True)
        for name, values in result.data_vars.items():
            own = found[name].reindex_like(values).transpose(*values.dims)
            xr.testing.assert_allclose(own.variable, values.variable, rtol=1e-6, atol=1e-9)


def has_intervals(study):
    return study["averaging"]["intervals"]


def is_uncertain(study):
    return has_intervals(study) and "known" not in study["variation"][0]


def has_space(study):
    return not any(entry.get("over") for entry in study["variation"])


def always(_study):
    return True


# For each key: a value that none of the studies has, and the studies in which it could matter.
LANDSCAPE = {
    "patches": (35, always),
    "columns": ({"E": "other"}, always),
    "weight": ("other", always),
    "position": (["other"], always),
    "initial": ({"N": 7}, always),
    "time_step": (0.5, always),
    "retention": (0.9, always),
    "sedentary": ({"N": ["seeds"]}, always),
    "matrix": ("years", always),
    "kernel": ({"kind": "exponential", "scale": 1}, always),
    "neighbourhood": ({"C": {"kind": "exponential", "scale": 1}}, always),
    "redraw": (True, always),
    "seed": (11, always),
}
STEP = {"name": ("renamed", always), "data": ("years", always), "where": ({"half": 0}, always)}
STEP |= {"estimator": ("taylor", always), "options": ({"level": 0.9}, always)}
CHANGES = {
    "model": {
        "name": ("logistic", always),
        "formula": ("k*E*a*N/(2 + b*N)", always),
        "states": ({"N": "a*b*k*E*N"}, always),
        "derived": ({"C": "2 + b*N + M", "D": "1 + N + M"}, always),
        "time": ("continuous", always),
        "state": ("b", always),
        "parameters": ({"a": 4, "b": 0.1, "k": 1, "E": 1}, always),
        "draws": ("years", always),
        "index": ({"i": ["x", "y"]}, lambda study: "fit" not in study),
        "roles": ({"N": "competition"}, always),
        "units": ("kg", always),
    },
    "data": {
        "file": ("years.csv", always),
        "units": ("half", is_uncertain),
        "where": ({"half": 1}, lambda study: "means" not in study["variation"][0]),
        "sheet": ("Sheet2", always),
        "header_row": (2, always),
        "delimiter": (";", always),
        "decimal": (",", lambda study: "fit" in study),
        "encoding": ("utf-16", always),
        "missing": (["3"], lambda study: "nest" in study["variation"][0]),
        "fill_down": (["nowhere"], always),
        "date_order": (
            "dmy",
            lambda _: False,
        ),  # These tables have no dates; see test_positions.py.
        "blank_is_zero": (["nowhere"], always),
        "tally": ({"sample": ["half"]}, always),
        "join": ("survey", always),
        "next": ({"along": "half"}, always),
    },
    "fit": STEP
    | {
        "models": (["logistic"], always),
        "formulas": ({"other": "a*N/(2 + b*N)"}, always),
        "response": ("count", always),
        "error": ("lognormal", always),
        "trials": ("count", always),
        "columns": ({"N": "count"}, always),
        "fixed": ({"a": 2.5}, always),
        "index": ({"i": "half"}, always),
        "start": ({"z": 1}, always),
        "bounds": ({"a": [0, 1]}, always),
        "state": ("N", always),
        "initial": ("N", always),
        "duration": (2, always),
        "replicates": ("half/g", always),
        "round_counts": (True, always),
        "staged": (True, always),
        "simex": ({"variable": "N", "variance": 0.1, "simulations": 4}, always),
        "calibrate": ({"variable": "N", "variance": 0.5}, always),
    },
    "variation": STEP
    | {
        "columns": ({"N": "F"}, always),
        "choices": ({"N": "F"}, always),
        "weight": ("x", always),
        "known": (True, has_intervals),
        "nest": ("half", always),
        "method": ("sample", lambda study: "nest" in study["variation"][0]),
        "occasion": ("half", always),
        "strata": ("half", always),
        "areas": ({"wet": 1, "dry": 1}, always),
        "adjust": (["area"], always),
        "trials": (90, always),
        "se": ({"N": "area"}, always),
        "transform": ("sqrt", always),
        "error": ("negbin", always),
        "effort": ("N", always),
        "position": (["F"], is_uncertain),
        "acts_at": ("residual", always),
        "distribution": ("normal", always),
        "measured": ([["N^2", "N"]], always),
        "means": ({"N": 7}, always),
        "variances": ({"N": 2}, always),
        "covariances": ({"N,E": 0.1}, always),
        "components": ({"site": {"N": 2}}, always),
        "over": ("patches and years", always),
        "order": ("recorded", always),
    },
    "estimate": dict.fromkeys(STEP),  # They are the keys of any step, which are tried above.
    "averaging": {
        "methods": (["monte-carlo"], always),
        "intervals": (45, always),
        "level": (0.6, always),
        "interval_method": (
            "bootstrap",
            lambda s: not has_intervals(s) or "transform" in s["variation"][0],
        ),
        "keep_draws": (True, always),
        "seed": (12, lambda study: is_uncertain(study) and "data" in study["variation"][0]),
        "by": ("half", always),
    },
    "dynamics": {
        "closure": ("fixed", always),
        "multiplier": (2, always),
        "within": ([0, 0.5], always),
        "effects": (True, always),
        "sweep": ({"a": [2, 4, 2]}, always),
        "steps": (5, always),
        "time_step": (0.5, always),
        "initial": ({"N": 9}, always),
        "patches": (50, always),
        "retention": (0.2, always),
        "redraw": (True, always),
    },
    "curve": {"along": ("a", always), "range": ([1, 9], always), "output": ("M", always)},
    "simulation": LANDSCAPE
    | {
        "steps": (4, always),
        "area": (9, always),
        "terms": (False, always),
        "keep_patches": (True, always),
        "most_draws": (19, always),
    },
    "coexistence": LANDSCAPE
    | {
        "species": (["M", "N"], always),
        "burn_in": (2, always),
        "pairs": (True, always),
        "years": (7, always),
        "most_years": (9, always),
        "factors": (["D"], always),
        "responses": ({"N": ["E", "C"], "M": ["E", "D"]}, always),
        "comparison": ("equal", always),
    },
}


def test_every_key_has_a_change_to_try():
    assert {(name, key) for name, keys in CHANGES.items() for key in keys} == keys_in_files()


def changed(study, section, key):
    """The study with one key changed, or None if that is not to be tried on it."""
    study = copy.deepcopy(study)
    if section == "data":
        keys = study.setdefault("data", {}).setdefault("survey", {})
    else:
        keys = study[section][0] if isinstance(study[section], list) else study[section]
    value, matters = CHANGES[section][key]
    if keys.get(key) == value or not matters(study):
        return None
    keys[key] = value
    return study


def seen(results):
    """All that a reader gets, apart from the record of what was asked for."""
    kept = ("warnings", "model")
    return {
        name: one.drop_attrs(deep=False).assign_attrs({key: one.attrs[key] for key in kept})
        for name, one in results.items()
    }


@fewer
@given(studies(), st.data())
def test_a_changed_key_changes_the_result_or_is_refused(study, data):
    before = seen(results_of(study))
    sections = [*study, *["data"] * ("survey" in tables_of(study))]
    keys = st.sampled_from([(name, key) for name in sections for key in CHANGES[name]])
    for section, key in data.draw(st.lists(keys, min_size=8, max_size=8, unique=True)):
        if (other := changed(study, section, key)) and not isinstance(found := run(other), str):
            after = seen(found)
            is_same = after.keys() == before.keys() and all(
                after[k].identical(before[k]) for k in after
            )
            assert not is_same, f"{section}.{key} does nothing"


@settings(fewer, max_examples=fewer.max_examples // 2)
@given(studies(), st.data())
def test_nothing_ends_in_a_traceback(study, data):
    keys = st.sampled_from([(name, key) for name in study for key in CHANGES[name]])
    for section, key in data.draw(st.lists(keys, max_size=2)):
        study = changed(study, section, key) or study
    with written(study) as path:
        status, message = command("run", path, "--verbose", "--out", path.parent / "out")
        event(f"status {status}")
        assert status == 0 or (status == 2 and message.count("Error: ") == 1), message
        if status == 0:
            stt.save(result := stt.load(path.parent / "out"), path.parent / "out.json")
            assert stt.summarise(stt.load(path.parent / "out.json")).finding
            assert result.attrs["study"] == path.read_text()

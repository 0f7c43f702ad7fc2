"""Random studies on simulated tables, and the three ways to write each one.

A study is a dict of sections. Its values go through the section classes, which also say how a file
and a command spell them.
"""

import json

import attrs
import numpy as np
import pandas as pd
from hypothesis import strategies as st

import stt_core as stt
from stt_core.sections import keys_of
from stt_core.variation.families import FAMILIES
from stt_registry.cli.keys import options_of
from stt_registry.options import KeysOf
from stt_registry.study_document import StudyDocument, headings, section_named

SECTIONS = {heading: section_named(heading) for heading in headings()}
QUESTIONS = ("dynamics", "curve", "simulation", "coexistence")


def _tables():
    generator = np.random.default_rng(0)
    g, site = np.repeat(["a", "b"], 36), np.arange(24).repeat(3)
    density = np.exp(1.5 + 0.4 * (g == "b") + generator.normal(0, 0.5, 24)[site])
    area = generator.uniform(1, 2, 72)
    survey = {
        "site": site,
        "N": density * generator.lognormal(0, 0.2, 72),
        "count": generator.poisson(density * area),
        "area": area,
        "x": 2 * site + generator.uniform(0, 1, 72),
        "half": np.tile(np.arange(36) < 30, 2).astype(int),
    }
    survey |= {"visit": np.tile([1, 2, 3], 24), "zone": np.where(site % 2, "wet", "dry")}
    survey["F"] = 3 * survey["N"] / (1 + 0.2 * survey["N"]) * generator.lognormal(0, 0.1, 72)
    few = np.repeat(["a", "b"], 6)
    tables = {
        "survey": {"g": g, **survey},
        "draws": {"g": np.repeat(["a", "b"], 20), "k": generator.normal(1, 0.05, 40)},
        "years": {"g": few, "E": generator.lognormal(0, 0.3, 12)},
        "patches": {"g": few, "x": np.arange(12.0)}
        | {name: generator.uniform(0.6, 1.5, 12) for name in ("E", "other", "area", "start")},
    }
    # As in a file, the rows count from 2.
    frames = {name: pd.DataFrame(table).round(4) for name, table in tables.items()}
    return {name: frame.set_axis(frame.index + 2) for name, frame in frames.items()}


TABLES = _tables()

ONE = {"formula": "k*E*a*N/(1 + b*N)", "time": "discrete", "state": "N"}
RATE = {"formula": {"gain": "k*E*a*N/(1 + b*N)", "loss": "-N"}, "time": "continuous", "state": "N"}
TWO = {
    "time": "discrete",
    "derived": {"C": "1 + b*N + 0.1*M", "D": "1 + 0.1*N + 0.3*M"},
    "states": {"N": {"seeds": "k*E*a*N/C", "bank": "0.1*N"}, "M": "3*M/D"},
}
FITS = [
    {"formulas": {"own": "a*N/(1 + b*N)"}},
    {"formulas": {"own": "a*N/(1 + b*N)"}, "error": "gamma", "bounds": {"b": [0, 9]}},
    {"formulas": {"own": "a*N/(1 + b*N)"}, "fixed": {"b": 0.2}, "where": {"half": 1}},
    {"formulas": {"own": "a*N/(1 + b*N)"}, "replicates": "site", "calibrate": {"variable": "N"}},
]
RIVALS = {"hyperbola": "a*N/(1 + b*N)", "nearly": "a*N/(1 + b*N^1.01)"}
ROWS = {"data": "survey", "columns": {"N": "N"}}
COUNTS = {"data": "survey", "columns": {"N": "count"}, "nest": "site", "error": "poisson"}
VARIATIONS = [
    ROWS,
    ROWS | {"weight": "area"},
    ROWS | {"known": True},
    ROWS | {"position": ["x"]},
    ROWS | {"nest": "site", "acts_at": "site", "transform": "log", "distribution": "lognormal"},
    ROWS | {"nest": "site", "acts_at": "site", "method": "anova", "distribution": "empirical"},
    ROWS | {"nest": "site"},
    ROWS | {"columns": {"N": "count"}, "nest": "site", "error": "poisson", "effort": "area"},
    COUNTS | {"occasion": "visit"},
    COUNTS | {"occasion": "visit", "strata": "zone", "distribution": "empirical"},
    COUNTS | {"strata": "zone", "areas": {"wet": 3, "dry": 1}, "adjust": {"x": 24}},
    ROWS | {"nest": "site", "occasion": "visit", "transform": "log", "distribution": "lognormal"},
    {"means": {"N": 5}, "variances": {"N": 9}, "distribution": "gamma"},
]


def some(**choices):
    """Any of these keys, each with one of its values."""
    return st.fixed_dictionaries(
        {}, optional={name: st.sampled_from(values) for name, values in choices.items()}
    )


@st.composite
def dynamics(draw):
    keys = draw(some(multiplier=[1.5], within=[[0, 500]]))
    if draw(st.integers(0, 4)) == 4:
        keys |= {"closure": "moments", "retention": 0.5}
    else:
        keys |= draw(some(closure=["proportional", "taylor=1.8"], effects=[True]))
        keys |= draw(some(sweep=[{"b": [0.1, 0.3, 3]}]))
    if draw(st.booleans()):
        keys |= {"steps": 3} | draw(some(initial=[{"N": 2}], patches=[30]))
    return keys


@st.composite
def landscape(draw, has_map, is_placed):
    keys = draw(some(retention=[0.3, {"N": 0.6}], initial=[4, {"N": 2}], seed=[5]))
    kernel = some(kernel=[{"kind": "gaussian", "scale": 3}])
    if has_map:
        return keys | {"patches": "patches"} | draw(some(weight=["area"])) | draw(kernel)
    return keys | (draw(kernel) if is_placed else {}) or {"patches": 20}


@st.composite
def studies(draw, by=None):
    """A study whose keys suit each other. ``by`` says whether it must have groups, or must not."""
    kind = draw(st.sampled_from(["one", "rate", "two", "fitted"]))
    model = {"one": ONE, "rate": RATE, "two": TWO}.get(kind, {"time": "discrete", "state": "N"})
    study = {"model": dict(model), "variation": [draw(st.sampled_from(VARIATIONS))]}
    parameters = {"M": 2} if kind == "two" else {}
    if kind == "fitted":
        study["fit"] = [{"data": "survey", "response": "F", "formulas": RIVALS}]
    elif draw(st.booleans()):
        study["fit"] = [{"data": "survey", "response": "F"} | draw(st.sampled_from(FITS))]
    else:
        parameters |= {"a": 3, "b": draw(st.sampled_from([0.2, {"value": 0.2, "se": 0.02}]))}
    environment = "none"
    if kind != "fitted":
        environment = draw(st.sampled_from(["fixed", "fixed", "space", "years", "record", "map"]))
        if draw(st.booleans()):
            study["model"]["draws"] = "draws"
        else:
            parameters["k"] = 1
    years = {"data": "years", "columns": {"E": "E"}, "over": "years"}
    parameters |= {"E": 1} if environment == "fixed" else {}
    study["variation"] += {
        "space": [{"means": {"E": 1}, "variances": {"E": 0.04}, "distribution": "lognormal"}],
        "years": [years],
        "record": [years | {"order": "recorded"}],
    }.get(environment, [])
    study["model"]["parameters"] = parameters
    first, has_map = study["variation"][0], environment == "map"
    if has_map and not first.keys() & {"nest", "means"}:
        study["variation"][0] = first = VARIATIONS[-1]
    patches = landscape(has_map, "position" in first)
    is_regional = environment not in ("years", "record", "map")
    # A simulation needs a distribution.
    can_simulate = "nest" not in first or bool(first.keys() & {"distribution", "error"})
    if not (is_regional or can_simulate):
        study["variation"][0], can_simulate = VARIATIONS[-1], True
    if is_regional and draw(st.booleans()):
        study["dynamics"] = draw(dynamics())
        if not can_simulate:
            study["dynamics"].pop("patches", None)
    if (
        is_regional
        and draw(st.booleans())
        and study.get("dynamics", {}).get("closure") != "moments"
    ):
        study["curve"] = {"along": "N", "range": [0, 30]}
    if can_simulate and kind == "two" and draw(st.booleans()):
        keys = {"species": ["N", "M"], "burn_in": 5, "years": 4} | draw(patches)
        study["coexistence"] = {"patches": 20} | keys if "kernel" not in keys else keys
        study["coexistence"] |= draw(some(factors=[["C"]], sedentary=[["bank"]]))
    if can_simulate and (draw(st.booleans()) or not (is_regional or "coexistence" in study)):
        study["simulation"] = {"steps": 3} | draw(patches) | draw(some(terms=[False]))
        study["simulation"] |= draw(some(area=[50])) if kind != "rate" else {}
    averaging = draw(some(level=[0.8], seed=[3], keep_draws=[True]))
    is_uncertain = "fit" in study or "draws" in study["model"] or "known" not in first
    is_uncertain &= "means" not in study["variation"][0] or "fit" in study
    averaging["intervals"] = 20 if is_uncertain and draw(st.booleans()) else 0
    if not averaging["intervals"]:
        averaging = {"intervals": 0}
    if by or (by is None and draw(st.integers(0, 3)) == 3):
        averaging |= {"by": "g"} if tables_of(study) else {}
    study["averaging"] = averaging
    StudyDocument.of(with_data(study), from_file=True)
    return study


def tables_of(study):
    names = [entry.get("data") for part in ("fit", "variation") for entry in study.get(part, ())]
    names += [study["model"].get("draws"), *(study.get(q, {}).get("patches") for q in QUESTIONS)]
    return [name for name in TABLES if name in names]


def with_data(study):
    data = {
        name: {"file": f"{name}.csv"} | study.get("data", {}).get(name, {})
        for name in tables_of(study)
    }
    return study | {"data": data}


def _toml(value):
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{json.dumps(k)} = {_toml(v)}' for k, v in value.items())} }}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def as_file(study, folder):
    """Write the study file and its tables."""
    for name, table in TABLES.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    lines = [f"{name} = {_toml(keys)}\n" for name, keys in with_data(study).items()]
    (folder / "study.toml").write_text("".join(["format = 1\n", *lines]))
    return folder / "study.toml"


def as_options(section, keys, **renamed):
    """Spell a section's keys as options."""

    def text(value):
        if isinstance(value, list):
            return ("," if isinstance(value[0], str) else ":").join(map(str, value))
        return str(value)

    words = []
    for path, key in options_of(KeysOf(section, renamed=renamed)):
        value = keys.get(path[0])
        value = (value or {}).get(path[1]) if len(path) == 2 else value
        if isinstance(value, bool):
            words.append(key.option if value else f"--no-{key.option[2:]}")
        elif isinstance(value, dict):
            words += [f"{key.option}={name}={text(one)}" for name, one in value.items()]
        elif isinstance(value, list) and isinstance(value[0], str):
            words += [f"{key.option}={one}" for one in value]
        elif value is not None:
            words.append(f"{key.option}={text(value)}")
    return words


def as_call(study, samples=False):
    """Give the steps and keywords of ``analyse``. With ``samples``, plain tables are no steps."""
    model, steps, parts = study["model"], [], []
    for entry in study.get("fit", ()):
        own = {k: v for k, v in entry.items() if k in attrs.fields_dict(stt.Likelihood)}
        fit = stt.Likelihood(entry["formulas"], level=study["averaging"].get("level", 0.95), **own)
        fit = stt.Calibration(fit, **entry["calibrate"]) if "calibrate" in entry else fit
        steps.append(stt.Step(fit, TABLES["survey"], where=entry.get("where", {})))
    for entry in study["variation"]:
        keys = dict(entry)
        if shape := keys.get("distribution"):
            keys["distribution"] = FAMILIES.get(shape, shape)
        if "means" in keys:
            ((name, mean),) = keys["means"].items()
            parts.append(keys["distribution"](name, mean, variance=keys["variances"][name]))
            continue
        table, columns = TABLES[keys.pop("data")], keys.pop("columns")
        if samples and len(study["variation"]) == 1 and "nest" not in keys:
            parts.append(stt.Sample(table, columns, **keys))
            continue
        own = {name: keys.pop(name) for name in ("known", "over", "order") if name in keys}
        estimator = (stt.Components if "nest" in keys else stt.SampleMoments)(columns, **keys)
        steps.append(stt.Step(estimator, table, **own))
    options = {"parameters": model["parameters"], **study["averaging"]}
    options |= {"variation": stt.Joint(parts)} if parts else {}
    options |= {"draws": TABLES["draws"]} if "draws" in model else {}
    if "states" in model:
        formulas = {
            k: {"total": f} if isinstance(f, str) else f for k, f in model["states"].items()
        }
        options["model"] = stt.FormulaModel(formulas, time=model["time"], derived=model["derived"])
    else:
        options |= {"time": model["time"], "state": model["state"]}
        options |= {"model": stt.FormulaModel(model["formula"])} if "formula" in model else {}
    for name in (name for name in QUESTIONS if name in study):
        options[name] = {
            k: TABLES[v] if k == "patches" and v in TABLES else v for k, v in study[name].items()
        }
    return steps, options


def keys_in_files():
    """Every (section, key) that a study file may have."""
    return {
        (name, key.name)
        for name, kind in SECTIONS.items()
        for key in keys_of(kind).values()
        if key.in_files
    }

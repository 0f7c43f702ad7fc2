"""Tables of known designs, with meaningless column names and shuffled rows and columns."""

import tomllib
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import stt_core as stt
from stt_methods.tables.inspection.structure import Structure
from stt_methods.tables.proposal.table import propose

CURVE = stt.FormulaModel("N/(1 + N)")
WORDS = [
    "alder",
    "birch",
    "cedar",
    "dogwood",
    "elm",
    "fir",
    "gorse",
    "hazel",
    "ivy",
    "juniper",
    "kelp",
    "larch",
    "maple",
    "nettle",
]
KINDS = ("nest", "ragged", "years", "missed visits", "listed", "full list", "classes", "matrix")


class Made(NamedTuple):
    """``names`` gives the column behind each role, and ``key`` the roles that identify a row."""

    table: pd.DataFrame
    names: dict
    key: list
    nest: list


def made(kind, seed):
    generator = np.random.default_rng([seed, KINDS.index(kind)])
    sites, species = generator.integers(9, 14), generator.integers(4, 8)
    sizes = {
        "nest": {"plot": generator.integers(3, 5), "quadrat": 4},
        "ragged": {"quadrat": 6},
        "years": {"year": 5, "quadrat": 3},
        "missed visits": {"year": 6, "quadrat": 3},
        "listed": {"quadrat": 5, "species": species},
        "full list": {"year": 4, "species": species},
        "classes": {"year": 4, "species": species, "size": 3},
        "matrix": {"year": 4},
    }[kind]
    key = ["site", *sizes]
    table = pd.DataFrame(np.indices([sites, *sizes.values()]).reshape(len(key), -1).T, columns=key)

    def effect(sd, *columns):
        units = table.groupby(list(columns)).ngroup()
        return np.exp(generator.normal(0, sd, units.max() + 1))[units]

    density = 3 * effect(0.8, "site")
    density *= effect(0.6, "site", "plot") if "plot" in table else 1
    density *= effect(0.3, "year") if "year" in table else 1
    density *= np.geomspace(0.1, 1, species)[table.species] if "species" in table else 1
    is_biomass = kind in ("nest", "ragged", "years", "missed visits") and generator.random() < 0.5
    table["N"] = generator.gamma(4, density).round(3) if is_biomass else generator.poisson(density)
    table["height"] = generator.normal(400, 90, sites).round(1)[table.site]
    for other in range(6 * (kind == "matrix")):
        table[f"other {other}"] = generator.poisson(density / (1 + other))
    kept = {
        "ragged": lambda: table.quadrat < generator.integers(3, 7, sites)[table.site],
        "missed visits": lambda: effect(1, "site", "year") > 0.5,
        "listed": lambda: table.N > 0,
        "classes": lambda: table.N > 0,
    }
    table = table[kept[kind]()] if kind in kept else table
    spellings = {
        "site": [range(1, 20), [f"S{at}" for at in range(20)]][generator.integers(2)],
        "plot": range(1, 9),
        "quadrat": [range(1, 9), "abcdefgh"][generator.integers(2)],
        "year": range(2011, 2020),
        "species": WORDS,
        "size": ["small", "medium", "large"],
    }
    table = table.assign(**{name: np.array(list(spellings[name]))[table[name]] for name in key})
    names = {name: f"zq{at}" for name, at in zip(table, generator.permutation(20), strict=False)}
    order = generator.permutation(table.columns)
    table = table[order].rename(columns=names).sample(frac=1, random_state=seed, ignore_index=True)
    return Made(table, names, key, ["site", "plot"] if kind == "nest" else ["site"])


def warnings_about_rows(one, **reading):
    names = one.names
    where = {names["species"]: WORDS[2]} if "species" in names else {}
    survey = stt.Components(
        {"N": names["N"]}, [names[level] for level in one.nest], occasion=names.get("year")
    )
    said = survey.estimate(stt.read_table(one.table, where=where, **reading)).attrs["warnings"]
    return [line for line in said.splitlines() if "never 0" in line or "replicates" in line]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", KINDS)
def test_the_key_is_found_and_only_unsound_tables_are_warned_of(kind, seed):
    one = made(kind, seed)
    structure, names = Structure(one.table), one.names
    assert set(structure.key) == {names[role] for role in one.key}
    assert structure.determines([names["site"]], names["height"])
    said = warnings_about_rows(one)
    expected = {"listed": ["species"], "classes": ["species", "size"]}.get(kind, [])
    assert len(said) == len(expected)
    assert all(names[role] in line for role, line in zip(expected, said, strict=True))
    if expected:
        sample = [names[role] for role in one.key if role not in expected]
        tally = {"sample": sample, "species": names["species"], "abundance": names["N"]}
        assert not warnings_about_rows(one, tally=tally)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(at, marks=pytest.mark.slow) for at in (1, 2, 3))]
)
@pytest.mark.parametrize("kind", KINDS)
def test_the_design_is_proposed(kind, seed, tmp_path):
    one = made(kind, seed)
    one.table.to_csv(tmp_path / "table.csv", index=False)
    draft, roles = propose(tmp_path / "table.csv", {})
    study, names = tomllib.loads(draft.text(tmp_path, roles)), one.names
    (variation,), tally = study["variation"], study["data"]["survey"].get("tally")
    assert variation["nest"] == "/".join(names[level] for level in one.nest)
    assert variation.get("occasion") == names.get("year")
    assert study["averaging"].get("by") == names.get("species")
    assert names["N"] in draft.names.values()
    assert bool(tally) == (kind in ("listed", "classes"))
    if tally:
        sample = {names[role] for role in one.key if role not in ("species", "size")}
        assert (set(tally["sample"]), tally["abundance"]) == (sample, names["N"])

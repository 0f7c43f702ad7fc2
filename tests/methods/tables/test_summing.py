"""What a tally adds up, what it warns of, and whether its advice helps."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import stt_core as stt
import stt_registry
from stt_core.toolkit.columns import provenance_of

CURVE = stt.FormulaModel("N/(1 + N)")
KEYS = {"sample": "haul", "species": "fish", "abundance": "N"}
COD = np.array([3, 0, 8, 1, 0, 12, 5, 2, 0, 7])


@pytest.fixture
def catch():
    cod = pd.DataFrame({"haul": range(10), "fish": "cod", "N": COD})
    return pd.concat([cod[cod.N > 0], cod.assign(fish="dab", N=2)], ignore_index=True)


def tallied(records, keys=KEYS, **where):
    table = stt.read_table(records, tally=keys, where={"fish": "cod", **where})
    return list(table.sort_values("haul").iloc[:, -1]), " ".join(provenance_of(table).warnings)


@pytest.mark.parametrize(
    ("labels", "mass"),
    [(["number", "kg"], 1), (["ind/m2", "g/m2"], 1), (["Anzahl", "Gewicht"], 0.37)],
)
def test_units_are_not_added_up(catch, labels, mass):
    both = pd.concat(
        [catch.assign(z=labels[0]), catch.assign(z=labels[1], N=catch.N * mass).head(12)]
    )
    assert f'where = {{"z": "{labels[0]}"}}' in tallied(both)[1]
    assert tallied(both, z=labels[0]) == (list(COD), "")


@pytest.mark.parametrize("labels", [["present", "absent"], ["ja", "nee"]])
@pytest.mark.parametrize("species", [["cod"], ["cod", "dab"]])
def test_an_absence_is_no_animal(labels, species):
    counts = np.tile(COD, 3)
    rows = [
        (haul, fish, labels[count == 0])
        for fish in species
        for haul, count in enumerate(map(int, np.roll(counts, fish == "dab")))
        for _ in range(max(count, 1))
    ]
    records, keys = pd.DataFrame(rows, columns=["haul", "fish", "z"]), KEYS | {"abundance": None}
    if species[1:] or "absent" in labels:
        assert f'where = {{"z": "{labels[0]}"}}' in tallied(records, keys)[1]
        assert tallied(records, keys, z=labels[0]) == (list(counts), "")
    else:  # The column stays with the samples, as a habitat would.
        assert "z" in stt.read_table(records, tally=keys)


def test_classes_are_added_up_and_named_and_can_be_chosen(catch):
    both = pd.concat([catch.assign(sex="female"), catch.assign(sex="male", N=catch.N + 1)])
    assert tallied(both) == (list(2 * COD + (COD > 0)), "")
    assert (
        "2 records, which differ in sex"
        in provenance_of(stt.read_table(both, tally=KEYS)).reshaping[0]
    )
    assert tallied(both, sex="female") == (list(COD), "")
    with pytest.raises(stt.InputError, match="female"):
        tallied(both, sex="femal")


@pytest.mark.parametrize("more", [{"z": [f"r{at}" for at in range(17)]}, {}])
def test_repeated_records_are_noticed(catch, more):
    records = catch.assign(**more)
    assert (
        "repeated records, in rows 17, 18"
        in tallied(pd.concat([records, records[:2]], ignore_index=True))[1]
    )


def test_animals_may_have_records_that_are_alike(catch):
    each = catch.loc[catch.index.repeat(catch.N)].assign(N=1)
    assert tallied(each) == tallied(each.assign(tag=range(len(each)))) == (list(COD), "")


@pytest.mark.parametrize("times", [[2018, 2019, 2020], ["spring", "summer", "fall"]])
def test_an_occasion_with_no_record_at_all_is_noticed(catch, times):
    census = pd.DataFrame([(t, h) for t in times for h in range(10)], columns=["z", "haul"])
    keys = KEYS | {"sample": ["z", "haul"], "census": census}
    records = pd.concat([catch.assign(z=time) for time in times[1:]])
    assert f"10 samples with z {times[0]}" in tallied(records, keys)[1]
    assert tallied(records, keys, z=times[1:]) == (list(COD.repeat(2)), "")


def test_species_are_lumped_from_any_route(catch, cli, tmp_path):
    keys = KEYS | {"lump": {"both": ["cod", "dab"]}}
    assert tallied(catch, keys, fish="both") == (list(COD + 2), "")
    assert list(
        stt.read_table(catch, tally=keys | {"wide": True}).sort_values("haul").both
    ) == list(COD + 2)
    catch.to_csv(tmp_path / "catch.csv", index=False)
    words = ["--tally", "haul", "--tally-species", "fish", "--tally-abundance", "N"]
    words = ["decompose", tmp_path / "catch.csv", "--formula", "N^2", *words]
    assert "--tally-lump all=cod,dab" in cli(*words).err
    done = cli(*words, "--tally-lump", "all=cod,dab")
    assert (f"N is {COD.mean() + 2:g}, with no zeros" in done.out, "lump" in done.err) == (
        True,
        False,
    )


@pytest.mark.parametrize(
    "lump", [{"a": ["cod", "eel"]}, {"a": ["cod"], "b": ["cod"]}, {"dab": ["cod"]}]
)
def test_a_lump_must_make_sense(catch, lump):
    with pytest.raises(stt.InputError, match="lump"):
        stt.read_table(catch, tally=KEYS | {"lump": lump})


def test_a_property_of_species_chooses_species(catch):
    table = stt.read_table(
        catch.assign(flat=catch.fish == "dab"), tally=KEYS, where={"flat": False}
    )
    assert (set(table.fish), len(table)) == ({"cod"}, 10)


def test_memory_follows_the_species_that_are_asked_for():
    generator = np.random.default_rng(0)
    records = pd.DataFrame(
        {"haul": np.arange(200_000) // 5, "fish": generator.integers(4000, size=200_000), "N": 1}
    )
    with pytest.raises(stt.InputError, match="the limit is 250,000,000"):
        stt.read_table(records, tally=KEYS)
    tracemalloc.start()
    table = stt.read_table(records, tally=KEYS, where={"fish": 7})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(table), table.N.sum()) == (40_000, (records.fish == 7).sum())
    assert peak < 100e6


@pytest.mark.parametrize("notes", [["", "wet", ""], ["a", "wet", "c"]])
def test_a_join_takes_on(cli, tmp_path, notes):
    pd.DataFrame({"plot": [*"ABC"], "n": [1, 4, 9], "notes": notes}).to_csv(
        tmp_path / "n.csv", index=False
    )
    (tmp_path / "areas.csv").write_text("plot,area,notes\nA,1,a\nB,2,\nC,3,c\n")
    words = ["decompose", tmp_path / "n.csv", "--formula", "N^2", "--column", "N=n/area"]
    words += ["--join", tmp_path / "areas.csv"]
    said = cli(*words).err
    assert "Both have notes" in said
    assert "--join-on plot" in said
    assert "mean field of 4" in cli(*words, "--join-on", "plot").out
    join = {"data": str(tmp_path / "areas.csv"), "on": ["plot"]}
    study = {"model": {"formula": "N^2"}, "variation": {"columns": {"N": "n/area"}}}
    for given in (join, [join]):
        data = {"d": {"file": str(tmp_path / "n.csv"), "join": given}}
        assert stt_registry.run_study(study | {"data": data})["result"].mean_field == 4
    assert list(stt.read_table(tmp_path / "n.csv", join=join)) == [
        "plot",
        "n",
        "notes",
        "area",
        "notes in areas.csv",
    ]

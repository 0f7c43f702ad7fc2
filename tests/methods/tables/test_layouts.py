"""What stt init makes of the layouts in which surveys are published. The tables are simulated."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import stt_registry
from stt_registry.toolkit.studies import StudyFile

NAMES = [
    f"{genus} {kind}"
    for genus in ("Parus", "Turdus", "Sylvia", "Corvus", "Anas")
    for kind in ("major", "minor", "alba")
]
NUMBERED = ("sp1", "sp4", "sp11")


@pytest.fixture
def counts():
    """Every species in 12 sites and 5 years. On three visits, nothing at all is found."""
    generator, (site, year, taxon) = (
        np.random.default_rng(0),
        np.indices((12, 5, 15)).reshape(3, -1),
    )
    density = generator.lognormal(1, 0.6, 12)[site] * 0.8 ** np.abs(taxon - 3)
    density *= (5 * site + year) % 20 != 7
    visits = {"visit": [f"e{at:03}" for at in generator.permutation(60)[5 * site + year]]}
    table = {"site": np.array([f"L-{at}" for at in range(12)])[site], "year": 2015 + year, **visits}
    dates = {"date": [f"{2015 + at}-06-01" for at in year], "name": np.array(NAMES)[taxon]}
    return pd.DataFrame(
        table | dates | {"code": 4000 + 70 * taxon, "n": generator.poisson(density)}
    )


@pytest.fixture
def started(cli, tmp_path):
    def started(table, *words, **others):
        for name, one in {"table": table, **others}.items():
            one.to_csv(tmp_path / f"{name}.csv", index=False)
        done = cli("init", tmp_path / "table.csv", "--out", tmp_path / "out", *words)
        assert done.status == 0, done.err
        path = tmp_path / "out/study.toml"
        study = tomllib.loads(text := path.read_text())
        (keys,) = study["variation"]
        name = next(iter(keys.get("columns") or keys["choices"]))
        path.write_text(
            text.replace('formula = ""', f'formula = "{name}^2"').replace("= 2000", "= 0")
        )
        found = stt_registry.run_study(path)["variation"]
        rows = StudyFile.read(path).tables["survey"]
        assert not re.search("never 0|replicates", found.attrs["warnings"])
        return study["data"]["survey"] | keys | study["averaging"], rows, done

    return started


def commonest(counts):
    return counts[counts.name == NAMES[3]].n


def as_columns(table, **columns):
    return table[list(columns.values())].set_axis(list(columns), axis=1)


@pytest.mark.parametrize("is_joined", [False, True])
def test_darwin_core(started, counts, tmp_path, is_joined):
    events = as_columns(
        counts, eventID="visit", locationID="site", eventDate="date"
    ).drop_duplicates()
    events = events.assign(remarks=np.where(events.index % 4, None, "windy"), sampleSizeValue=100)
    found = as_columns(
        counts[counts.n > 0], eventID="visit", scientificName="name", organismQuantity="n"
    )
    found = found.assign(
        occurrenceID=[f"urn:o:{at}" for at in found.index], occurrenceStatus="present"
    )
    found["remarks"] = np.where(found.index % 50, None, "heard")
    keys, rows, _ = started(found, *["--join", tmp_path / "event.csv"] * is_joined, event=events)
    assert (keys["nest"], keys["occasion"]) == ("locationID", "eventDate")
    assert (len(rows), rows.organismQuantity.sum()) == (60, commonest(counts).sum())


def test_ecocomdp(started, counts):
    found = as_columns(
        counts[counts.n > 0],
        event_id="visit",
        location_id="site",
        datetime="date",
        taxon_id="code",
        value="n",
    )
    both = pd.concat(
        [
            found.assign(variable_name="abundance", unit="number"),
            found.assign(variable_name="biomass", unit="g", value=found.value * 2.3),
        ]
    )
    keys, rows, _ = started(both.assign(observation_id=range(len(both)), package_id="p.1"))
    assert (keys["nest"], keys["occasion"]) == ("location_id", "datetime")
    assert (len(rows), rows.value.sum()) == (57, commonest(counts).sum())


def test_checklists_with_observations(started, counts):
    lists = as_columns(
        counts, checklist_id="visit", locality_id="site", observation_date="date", year="year"
    ).drop_duplicates()
    lists["duration_minutes"] = np.random.default_rng(0).integers(10, 90, 60)
    seen = as_columns(
        counts[counts.n > 0], checklist_id="visit", common_name="name", observation_count="n"
    )
    seen = seen.astype(object)
    seen.loc[seen.index[seen.common_name == NAMES[0]][:3], "observation_count"] = "X"
    keys, rows, done = started(seen, checklists=lists)
    assert (keys["nest"], keys["occasion"], keys["missing"]) == ("locality_id", "year", ["X"])
    assert (len(rows), rows.observation_count.sum()) == (60, commonest(counts).sum())
    assert "'X'" in done.err


def test_a_route_survey(started, counts):
    found, site = counts[counts.n > 0], counts.site.str[2:].astype(int)[counts.n > 0]
    first = np.random.default_rng(0).binomial(found.n, 0.5)
    table = {"RouteDataID": 6_000_000 + 17 * site + found.year, "StateNum": 11 + 31 * (site // 4)}
    table |= {"Route": site % 4 + 1, "RPID": 101, "Year": found.year, "AOU": found.code}
    table |= {"Count10": first, "Count20": found.n - first, "StopTotal": found.n.clip(upper=3)}
    keys, rows, _ = started(pd.DataFrame(table | {"SpeciesTotal": found.n}))
    assert (keys["nest"], keys["occasion"]) == ("StateNum/Route", "Year")
    assert (len(rows), rows.SpeciesTotal.sum()) == (57, commonest(counts).sum())


@pytest.mark.parametrize("index", [["visit"], ["site", "year"]])
def test_a_matrix_of_sites_by_species(started, counts, index):
    wide = counts.pivot(index=index, columns="name", values="n").reset_index()
    keys, _, _ = started(wide)
    assert set(keys["choices"].values()) == set(NAMES)
    assert (keys.get("nest"), keys.get("tally")) == ("site" if index[1:] else None, None)


def test_a_plot_that_is_its_blocks_only_one_of_a_treatment(started):
    block, treatment, year = np.indices((6, 3, 4)).reshape(3, -1)
    table = {"treatment": np.array(["control", "N", "NP"])[treatment], "block": block + 1}
    table |= {"plot": 3 * block + treatment, "year": 2018 + year}
    keys, _, _ = started(pd.DataFrame(table | {"cover": np.random.default_rng(0).gamma(5, 3, 72)}))
    assert (keys["nest"], keys["occasion"], keys["by"]) == ("block", "year", "treatment")


@pytest.mark.parametrize("gap", ["NA", "-1", "-999"])
def test_a_visit_that_was_not_made_is_no_zero(started, counts, gap):
    table = counts[counts.name == NAMES[3]][["site", "year", "n"]].astype(object)
    table["n"] = np.where(np.arange(60) % 3, table.n + 3, gap)
    keys, rows, done = started(table.rename(columns={"n": "count"}))
    assert (keys["error"], rows["count"].isna().sum()) == ("poisson", 20)
    assert ("looks like a code for missing" in done.err) == (gap != "NA")


def test_two_likely_designs_are_both_written(started, tmp_path):
    a, b = np.indices((3, 20)).reshape(2, -1)
    table = {"x1": np.array(["north", "south", "west"])[a], "x2": b + 1}
    _, _, done = started(pd.DataFrame(table | {"x3": np.random.default_rng(0).poisson(2, 60)}))
    assert "Two designs are about as likely" in done.err
    assert '# by = "x1"' in (tmp_path / "out/study.toml").read_text()


def test_dates_that_could_be_either_way_round_get_an_order(started):
    times = pd.date_range("2021-03-01", periods=120, freq="2h").strftime("%d/%m/%Y %H:%M")
    table = pd.DataFrame({"when": times, "T": np.random.default_rng(0).normal(size=120).cumsum()})
    assert started(table)[0]["date_order"] == "dmy"


def test_two_numberings_that_show_no_order_get_both_orders(started, tmp_path):
    generator, (a, b, _) = np.random.default_rng(0), np.indices((6, 6, 3)).reshape(3, -1)
    n = generator.poisson(generator.lognormal(2, 0.7, (6, 6))[a, b])
    keys, _, done = started(pd.DataFrame({"kappa": a + 1, "tau": b + 1, "count": n}))
    assert keys["nest"] == "kappa/tau"
    assert "If kappa lies within tau" in done.err
    assert '# nest = "tau/kappa"' in (tmp_path / "out/study.toml").read_text()


def test_species_that_are_numbered_are_not_one_year_and_the_next(started):
    generator, site = np.random.default_rng(0), np.arange(12).repeat(3)
    counts = {name: generator.poisson(generator.lognormal(2, 0.7, 12)[site]) for name in NUMBERED}
    keys, _, _ = started(pd.DataFrame({"site": site, **counts}))
    assert {*keys.get("columns", keys.get("choices"))} == {*NUMBERED}

import tomllib

import numpy as np
import pandas as pd
import pytest

import stt_core as stt


def started(cli, data, out, formula):
    done = cli("init", data, "--out", out)
    assert done.status == 0, done.err
    text = (out / "study.toml").read_text("utf-8")
    assert "Fill in" in cli("run", out).err
    (out / "study.toml").write_text(text.replace('formula = ""', f'formula = "{formula}"'), "utf-8")
    done = cli("run", out, "--out", out / "results")
    assert done.status == 0, done.err
    return tomllib.loads(text)["variation"][0], stt.load(out / "results")


@pytest.mark.parametrize("formula", ["snails/(1 + snails)", "leaf_mass^2", "snails*leaf_mass"])
def test_a_spreadsheet_becomes_a_study_that_runs(cli, tmp_path, formula):
    generator, plot = np.random.default_rng(1), np.arange(144) // 3
    density = generator.lognormal(0, 0.7, 48)[plot]
    area = generator.choice([1.0, 2.0], 144)
    table = {
        "Plot": plot + 1,
        "Site": [f"S{number}" for number in plot // 4],
        "quadrat": np.arange(144) % 3 + 1,
        "year": 2020 + plot % 2,
        "area": area,
        "snails": generator.poisson(density * area),
        "leaf mass (g)": density * generator.lognormal(0, 0.3, 144),
    }
    pd.DataFrame(table).to_csv(tmp_path / "my data.csv", index=False)
    variation, result = started(cli, tmp_path / "my data.csv", tmp_path / "study", formula)
    assert (variation["nest"], variation["effort"]) == ("Site/Plot", "area")
    assert (variation["error"], variation["transform"]) == (
        {"snails": "poisson"},
        {"leaf_mass": "log"},
    )
    assert np.isfinite(result.transition_interval).all()
    assert (
        "already exists" in cli("init", tmp_path / "my data.csv", "--out", tmp_path / "study").err
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "formula", "nest"),
    [
        ("grouse-ticks.csv", "TICKS/(1 + TICKS)", "LOCATION/BROOD"),
        ("mangrove-crabs.csv", "Density^2", "Region/Location/Site"),
        ("urchin-algae.csv", "ALGAE/(9 + ALGAE)", "PATCH"),
    ],
)
def test_real_surveys(cli, tmp_path, real_data, file, formula, nest):
    assert started(cli, real_data / file, tmp_path, formula)[0]["nest"] == nest


def proposed(cli, data, out):
    done = cli("init", data, "--out", out)
    assert done.status == 0, done.err
    study = tomllib.loads((out / "study.toml").read_text("utf-8"))
    step = (study.get("fit") or study["variation"])[0]
    return {**study["data"]["survey"], **step, **study.get("averaging", {})}, done


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("caracoles-abundances.csv", {"nest": "plot/subplot", "occasion": "year", "tally": None}),
        ("caracoles-fitness.csv", {"response": "fitness", "by": "focal"}),
        ("damselfish-settlement.csv", {"nest": "site", "occasion": "pulse", "error": "tweedie"}),
        ("gammarus.csv", {"response": "eaten", "trials": "density", "by": "spp"}),
        ("reedfrog.csv", {"response": "Killed", "error": "binomial", "trials": "Initial"}),
        ("tribolium.csv", {"response": "Atp1"}),
        ("tetraselmis-cells.csv", {"response": "cell_density"}),
        ("tetraselmis-logger.csv", {"position": "Date/Time", "error": None}),
        ("reef-logger.xlsx", {"by": "Treatment", "error": None, "nest": None}),
        ("salamanders.csv", {"nest": "site", "by": "spp", "error": {"count": "negbin"}}),
        ("shore-survey.csv", {"nest": "Site_name/Transect", "response": None}),
    ],
)
def test_real_tables_of_each_kind(cli, tmp_path, real_data, file, expected):
    keys, _ = proposed(cli, real_data / file, tmp_path)
    assert {name: keys.get(name) for name in expected} == expected


def test_a_list_with_no_zeros_is_tallied_and_runs(cli, tmp_path):
    levels = [range(2001, 2006), range(1, 13), range(1, 4), ["ant", "bee"]]
    table = pd.MultiIndex.from_product(levels).to_frame(False, ["year", "site", "trap", "species"])
    table["caught"] = np.random.default_rng(0).poisson(2, len(table))
    table[table.caught > 0].to_csv(tmp_path / "list.csv", index=False)
    variation, result = started(cli, tmp_path / "list.csv", tmp_path, "caught/(1 + caught)")
    assert (variation["nest"], variation["occasion"]) == ("site/trap", "year")
    assert list(result.species) == ["ant", "bee"]
    assert "zeros are absent" not in result.attrs["warnings"]


def test_labels_treatments_and_depths_are_not_counts(cli, tmp_path):
    levels = [range(1, 9), [2, 5, 10], range(1, 5)]
    table = pd.MultiIndex.from_product(levels).to_frame(False, ["bed", "depth", "throw"])
    generator = np.random.default_rng(0)
    table = table.assign(
        site=table.pop("bed"), fish=generator.poisson(3, 96), shell=generator.random(96)
    )
    table = table.astype({"shell": object})
    table.loc[5, "shell"] = "0.4?"
    table.to_csv(tmp_path / "beds.csv", index=False)
    keys, done = proposed(cli, tmp_path / "beds.csv", tmp_path)
    assert (list(keys["choices"]), list(keys["error"])) == (["fish", "shell"], ["fish"])
    assert "like a depth or a dose: depth" in done.out
    assert "row 7, column 'shell'" in done.err


def test_an_experiment_gets_a_fit_that_runs(cli, tmp_path):
    offered = np.repeat([2, 4, 8, 16, 32], 6)
    table = {"given": offered, "gone": np.random.default_rng(0).binomial(offered, 0.3)}
    pd.DataFrame(table).to_csv(tmp_path / "trials.csv", index=False)
    assert proposed(cli, tmp_path / "trials.csv", tmp_path)[0]["trials"] == "given"
    path = tmp_path / "study.toml"
    path.write_text(path.read_text().replace('formula = ""', 'formula = "p*given"'))
    assert cli("run", path, "--out", tmp_path / "fit.nc").status == 0
    assert stt.load(tmp_path / "fit.nc").estimate.item() == pytest.approx(
        sum(table["gone"]) / sum(offered)
    )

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

"""Study files and commands with indices."""

import json

import numpy as np
import pandas as pd
import pytest

import stt_core as stt
from stt_registry import run_study

NEIGHBOURS = """format = 1
data.plants.file = {plants}
data.rates.file = {rates}
[model]
time = "discrete"
index = {{ i = {labels}, j = "i" }}
states."N[i]" = "N[i]*(s[i]*(1 - g[i]) + g[i]*lam[i]/(1 + sum(j, a[i,j]*g[j]*N[j])))"
parameters.g = {{ data = "rates", column = "germination.rate", i = "code" }}
parameters.s = {{ data = "rates", column = "seed.survival", i = "code" }}
[[fit]]
formulas.neighbours = "lam[i]/(1 + sum(j, a[i,j]*n[j]))"
index = {{ i = "focal" }}
columns = {{ n = "{{j}}" }}
response = "fitness"
error = "lognormal"
bounds.a = [0, 1]
[coexistence]
species = "i"
pairs = true
"""


def run(folder, text, **values):
    text = (
        text.format(**{k: json.dumps(v, default=str) for k, v in values.items()})
        if values
        else text
    )
    (folder / "study.toml").write_text(text)
    return run_study(folder, progress=False)


@pytest.mark.slow
def test_a_competition_matrix_from_real_neighbours(tmp_path, real_data):
    plants = real_data / "caracoles-fitness.csv"
    rates = real_data / "caracoles-rates.csv"
    counts = pd.read_csv(plants).focal.value_counts()
    results = run(
        tmp_path, NEIGHBOURS, plants=plants, rates=rates, labels=list(counts.index[counts >= 76])
    )
    three = ["BEMA", "HOMA", "LEMA"]
    fit = results["fit"]
    pairs = results["coexistence"]
    lam = fit.estimate.sel(parameter=[f"lam[{name}]" for name in three])
    np.testing.assert_allclose(lam, [74.0182, 21.0124, 143.6592], rtol=1e-5)
    likelihoods = fit.label_log_likelihood.sel(label=three)
    np.testing.assert_allclose(likelihoods, [-1487.4854, -1024.3940, -1398.8343], atol=1e-4)
    expected = [[np.nan, 1.6724, 3.3462], [2.9840, np.nan, -0.2511], [4.8512, 0.7700, np.nan]]
    np.testing.assert_allclose(pairs.log_growth_rate.loc[three, three], expected, atol=1e-4)
    unknown = pairs.sel(invader="HOMA", resident="CHFU")
    assert (unknown.pair_outcome, unknown.log_growth_rate.isnull()) == ("undetermined", True)
    np.testing.assert_allclose(unknown.log_growth_rate_interval, [-3.74, 2.98], atol=0.005)
    assert "a[HOMA,CHFU] (HOMA into CHFU)" in pairs.attrs["warnings"]


def test_a_pair_that_never_met_gets_no_probability(tmp_path):
    generator = np.random.default_rng(0)
    plants = pd.DataFrame(generator.poisson(3, (240, 3)), columns=list("ABC"))
    plants["focal"] = np.repeat(list("ABC"), 80)
    plants.loc[plants.focal == "A", "C"] = 0
    crowding = 0.05 * plants[list("ABC")].sum(axis=1) + 0.2 * (
        plants[list("ABC")] * pd.get_dummies(plants.focal)
    ).sum(axis=1)
    plants["fitness"] = 30 / (1 + crowding) * generator.lognormal(0, 0.1, 240)
    plants.to_csv(tmp_path / "plants.csv", index=False)
    (tmp_path / "rates.csv").write_text(
        "code,germination.rate,seed.survival\nC,.5,.5\nA,.6,.5\nB,.7,.5\n"
    )
    text = NEIGHBOURS + "[averaging]\nintervals = 100\n"
    results = run(tmp_path, text, plants="plants.csv", rates="rates.csv", labels="rates.code")
    pairs = results["coexistence"]
    assert list(pairs.invader) == ["C", "A", "B"]
    assert pairs.outcome_probability.loc["A", "C"].isnull().all()
    assert (
        pairs.invasion_probability.loc["C", "A"] == pairs.coexistence_probability.loc["A", "B"] == 1
    )


def test_other_keys_may_be_written_with_a_letter(tmp_path):
    common = """format = 1
[model]
time = "discrete"
index = { i = ["A", "B"], j = "i" }
derived.C = "log(sum(j, exp(E[j])*N[j]))"
states."N[i]" = "N[i]*(0.7 + 0.3*exp(E[i] - C))"
[[variation]]
over = "years"
distribution = "normal"
"""
    short = """means."E[i]" = 0
variances = { "E[i]" = 0.3, "E[B]" = 0.5 }
covariances."E[i],E[j]" = 0.1
[coexistence]
species = "i"
responses."N[i]" = ["E[i]", "C"]
"""
    long = """means = { "E[A]" = 0, "E[B]" = 0 }
variances = { "E[A]" = 0.3, "E[B]" = 0.5 }
covariances."E[A],E[B]" = 0.1
[coexistence]
species = { A = "N[A]", B = "N[B]" }
responses = { A = ["E[A]", "C"], B = ["E[B]", "C"] }
"""
    first, second = (run(tmp_path, common + rest)["coexistence"] for rest in (short, long))
    np.testing.assert_array_equal(first.theory_partition, second.theory_partition)


def test_commands_take_an_index(cli, tmp_path):
    table = pd.DataFrame(
        {"t": list("xxxyyy"), "N": [1, 2, 3] * 2, "eaten": [2, 4.1, 5.9, 3, 6.1, 9]}
    )
    table.to_csv(tmp_path / "trials.csv", index=False)
    words = ["--formula", "a[k]*N", "--index", "k=t", "--response", "eaten"]
    assert "a[y] = 3.0" in cli("fit", tmp_path / "trials.csv", *words).out
    words = (
        "--formula sum(k,b[k]*N^2) --index k=x,y --param b=1 --param b[y]=2 --mean N=1 --var N=2"
    )
    assert cli("decompose", *words.split(), "--out", tmp_path / "out.nc").status == 0
    assert stt.load(tmp_path / "out.nc").transition.item() == pytest.approx(6)

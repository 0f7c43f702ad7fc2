"""What a result says about its table's rows, and its warning of rows that are no replicates."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt

CURVE = stt.FormulaModel("N/(1 + N)")


@pytest.fixture
def quadrats():
    generator = np.random.default_rng(0)
    site, quadrat = np.indices((12, 4)).reshape(2, -1)
    counts = generator.poisson(generator.gamma(2, 2, 12)[site])
    return pd.DataFrame({"site": site, "z": quadrat + 1, "N": counts})


def replicate_warning(table, **keys):
    result = stt.components(table, "N", nest="site", error="poisson", **keys)
    warnings = result.attrs["warnings"].splitlines()
    return " ".join(line for line in warnings if "replicates" in line)


@pytest.mark.parametrize(
    "labels", [[1, 2, 3, 4], [*"ABCD"], ["Q1", "Q2", "Q3", "Q4"], [11, 13, 31, 33]]
)
def test_numbered_quadrats_are_replicates_unless_their_numbers_matter(quadrats, labels):
    table = quadrats.assign(z=np.array(labels)[quadrats.z - 1])
    assert not replicate_warning(table)
    assert "differ in z" in replicate_warning(table.assign(N=table.N * quadrats.z**2))


def test_words_are_kinds_and_each_mend_helps(quadrats):
    table = quadrats.assign(z=np.array(["egg", "larva", "pupa", "adult"])[quadrats.z - 1])
    assert 'tally = {"sample": ["site"], "abundance": "N"}' in replicate_warning(table)
    assert not replicate_warning(
        stt.read_table(table, tally={"sample": ["site"], "abundance": "N"})
    )
    assert not replicate_warning(table, adjust="z")
    assert not replicate_warning(stt.read_table(table, where={"z": "egg"}))


def test_what_is_only_noted_of_each_quadrat_is_no_kind(quadrats):
    noted = np.random.default_rng(1).choice(["oak", "ash", "elm"], 48)
    assert not replicate_warning(quadrats.assign(soil=noted, dominant_species=noted))


def test_visits_are_replicates(quadrats):
    assert not replicate_warning(quadrats.assign(z=2000 + quadrats.z, N=quadrats.N * quadrats.z**2))


def test_every_kind_of_result_says_what_its_rows_are(quadrats, tmp_path):
    raw = (
        f"The raw mean of N is {quadrats.N.mean():.4g}, with {np.mean(quadrats.N == 0):.0%} zeros."
    )
    survey = stt.Step(stt.Components("N", "site", error="poisson"), quadrats)
    model = stt.FormulaModel("2*N/(1 + N)", time="discrete", states="N")
    results = stt.analyse(survey, model=model, dynamics={})
    for result in results.values():
        assert stt.summarise(result).rows == (
            "In the table, a row is one site and z. A patch is one site: there are 12, in 48 rows. "
            + raw
        )
    for result in (stt.decompose(CURVE, quadrats), stt.fit("a + b*z", quadrats, response="N")):
        assert stt.summarise(result).rows.endswith(f"each of the 48 rows is a patch. {raw}")
    stt.save(results, tmp_path / "report.html")
    assert (
        '<p class="rows">In the table, a row is one site' in (tmp_path / "report.html").read_text()
    )


def test_each_of_a_few_groups_has_its_own_sentence(quadrats):
    table = quadrats.assign(side=np.where(quadrats.site < 4, "east", "west"))
    rows = stt.summarise(
        stt.analyse(stt.Step(stt.SampleMoments("N"), table), model=CURVE, by="side")["result"]
    ).rows
    assert "for side east, and each of the 16 rows" in rows
    assert "for side west, and each of the 32 rows" in rows


@pytest.mark.parametrize(("code", "is_warned"), [(-1, True), (-9, True), (-999, True), (0, False)])
def test_a_code_for_missing_is_noticed(quadrats, code, is_warned):
    table = quadrats.assign(N=quadrats.N.mask(quadrats.index % 7 == 0, code))
    warnings = stt.decompose(stt.FormulaModel("N^2"), table).attrs["warnings"]
    assert (f"missing = {code}" in warnings) == is_warned


def test_the_rows_of_a_tally_are_not_said_to_be_the_files(quadrats):
    totals = stt.read_table(quadrats, tally={"sample": ["site"], "abundance": "N"})
    assert "as reshaped, a row is one site" in stt.summarise(stt.decompose(CURVE, totals)).rows

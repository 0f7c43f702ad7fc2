import numpy as np
import pytest

import stt_core as stt
from stt_plugins.annual_plants.model import community


def first(patches=10_000, **settings):
    return stt.coexist(community(**settings), patches=patches).sel(invader="species 1")


@pytest.mark.parametrize(
    "settings",
    [{}, {"varying": "G", "redraw": True, "retention": 0.5}, {"species": 3, "advantage": 0}],
)
def test_both_partitions_add_up(settings):
    found = stt.coexist(community(**settings), patches=5000)
    for partition in (found.theory_partition.sum("mechanism"), found.exact_partition.sum("source")):
        np.testing.assert_allclose(partition + found.resident_growth, found.growth_rate, atol=1e-12)
    assert found.stationary.all()
    assert found.mutually_invasible


def test_small_variation_has_the_chapters_closed_form():
    found = first(spread=0.02, advantage=0)
    assert float(found.interaction) == pytest.approx(-1 / 0.6)
    # At equilibrium C = 5/0.6, and the resident's vigour moves C by (C - 1)/C of its own change.
    expected = 0.6 * (1 - 0.6 / 5) * 0.02**2
    assert float(found.theory_partition.sel(mechanism="storage effect")) == pytest.approx(
        expected, rel=0.02
    )
    assert float(found.exact_partition.sel(source="Cov(E,C)")) == pytest.approx(expected, rel=0.02)


def test_the_remainder_shrinks_faster_than_the_terms():
    shares = []
    for spread in (0.4, 0.1):
        found = first(varying="G", retention=0.3, spread=spread, advantage=spread**2)
        terms = abs(found.theory_partition)
        shares.append(float(terms.sel(mechanism="remainder") / terms.sum()))
    assert shares[1] < shares[0] / 4


def test_identical_species_show_no_mechanism():
    found = first(correlation=1, advantage=0, retention=0.3)
    np.testing.assert_allclose([*found.theory_partition, *found.exact_partition], 0, atol=1e-7)
    assert not found.mutually_invasible
    assert "neutral" in found.attrs["warnings"]


@pytest.mark.parametrize(("advantage", "coexist"), [(0.04, True), (0.15, False)])
def test_the_verdict_agrees_with_a_long_simulation(advantage, coexist):
    vigour = np.random.default_rng(1).lognormal([[-0.045], [-0.045 - advantage]], 0.3, (2, 5000))
    seeds = np.full(vigour.shape, 50.0)
    for _ in range(1500):
        crowding = 1 + 0.1 * 0.5 * (vigour * seeds).sum(axis=0)
        seeds = 0.4 * seeds + (5 * vigour * seeds / crowding).mean(axis=1, keepdims=True)
    assert (seeds.mean(axis=1).min() > 1) == coexist
    assert stt.coexist(community(advantage=advantage), patches=10_000).mutually_invasible == coexist
    assert (
        stt.compete(community(advantage=advantage), patches=5000, steps=600).density[-1].min() > 1
    ) == coexist


def test_an_invader_that_piles_up_is_reported():
    few, many = (first(patches, retention=0.5) for patches in (2000, 50_000))
    assert many.piled_up
    assert "piles up" in many.attrs["warnings"]
    assert many.growth_rate > few.growth_rate + 0.1
    assert not first(retention=0.5, redraw=True).piled_up


def test_a_run_that_is_too_short_and_a_resident_that_dies_are_reported():
    assert (
        "not stationary" in stt.coexist(community(), patches=2000, most_years=24).attrs["warnings"]
    )
    assert (
        "died out"
        in stt.coexist(community(species=3, advantage=0.4), patches=2000).attrs["warnings"]
    )


def test_monte_carlo_errors_match_the_scatter_among_seeds():
    runs = [
        stt.coexist(community(redraw=True, retention=0.5), patches=2000, seed=seed)
        for seed in range(12)
    ]
    scatter = np.std([run.growth_rate[0] for run in runs], ddof=1)
    assert 0.5 < scatter / np.mean([run.growth_rate_error[0] for run in runs]) < 2


def two_species(fitness, competition, parameters, **species):
    return stt.Community(
        species={
            name: stt.Species(f"N{j}", f"E{j}", "C", **species) for j, name in enumerate(fitness, 1)
        },
        fitness=stt.FormulaModel(fitness, parameters=parameters),
        competition=stt.FormulaModel({"C": {"total": competition}}),
        environment=stt.Joint([stt.Normal("E1", 0, sd=0.3), stt.Normal("E2", 0, sd=0.3)]),
    )


def test_a_lottery_model_needs_no_change_to_the_core():
    fitness = {
        name: {"adults": "1 - d", "recruits": f"d*exp(E{j} - C)"}
        for j, name in ((1, "fish"), (2, "wrasse"))
    }
    lottery = two_species(
        fitness, "log(exp(E1)*N1 + exp(E2)*N2)", {"d": 0.25}, sedentary=("adults",)
    )
    found = stt.coexist(lottery, patches=20_000)
    # An invader's recruits are d × exp(E1 - E2), whose mean is d × exp(σ²).
    np.testing.assert_allclose(found.growth_rate, 0.25 * np.expm1(0.09), rtol=0.01)
    assert set(found.theory_partition.idxmax("mechanism").values) == {"storage effect"}
    assert set(found.exact_partition.idxmax("source").values) == {"Cov(E,C)"}


def test_relative_nonlinearity_appears_when_responses_to_competition_differ():
    fitness = {
        "straight": {"all": "1 + E1/10 + (1 - C)/2"},
        "curved": {"all": "E2/10 + exp((1 - C)/2)"},
    }
    found = stt.coexist(two_species(fitness, "(N1 + N2)*exp(E1 + E2)", {}), patches=20_000)
    straight, curved = found.theory_partition.sel(mechanism="relative nonlinearity").values
    assert straight < -0.01 < 0.01 < curved
    np.testing.assert_allclose(
        found.theory_partition.sel(mechanism=["storage effect", "remainder"]), 0, atol=1e-9
    )
    assert stt.record(found, "inputs")["comparison"] == "scaled"

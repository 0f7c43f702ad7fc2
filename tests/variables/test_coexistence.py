"""Invasion rates and their partitions, against closed forms and populations stepped by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stt_core as stt

COMPETITORS = stt.FormulaModel(
    {"A": {"total": "4*A/(1 + A + a*B)"}, "B": {"total": "3*B/(1 + 0.5*B + b*A)"}}, time="discrete"
)
ALONE = {"A": 3.0, "B": 4.0}  # Where each one's growth stops, without the other.


@pytest.mark.verifies("coexistence", "growth_rate", "invades", "mutually_invasible")
@pytest.mark.parametrize(("a", "b"), [(0.5, 0.4), (0.5, 0.9), (1.0, 0.4), (1.0, 0.9)])
def test_each_species_invades_if_it_grows_at_the_others_equilibrium(a, b):
    result = stt.coexist(COMPETITORS, parameters={"a": a, "b": b})
    growth = np.array([4 / (1 + a * ALONE["B"]), 3 / (1 + b * ALONE["A"])]) - 1
    assert_allclose(result.growth_rate, growth, atol=1e-6)
    assert_array_equal(result.invades, growth > 0)
    assert result.mutually_invasible.item() == all(growth > 0)


@pytest.mark.verifies("coexistence", "resident_density")
def test_each_resident_of_a_pair_is_at_its_own_equilibrium():
    result = stt.coexist(COMPETITORS, parameters={"a": 0.5, "b": 0.4}, pairs=True)
    assert_allclose(result.resident_density.sel(resident=list(ALONE)), list(ALONE.values()))


@pytest.mark.verifies("coexistence", "years")
def test_the_years_spent_settling_bring_a_slow_resident_to_its_equilibrium():
    model = stt.FormulaModel(
        {"A": {"total": "A*exp(0.03*(1 - A - 0.5*B))"}, "B": {"total": "B*exp(1 - B - 0.5*A)"}},
        time="discrete",
    )
    result = stt.coexist(model, initial={"A": 0.01, "B": 0.01})

    resident = 0.01
    needed = 0
    while 1 - resident > 1e-4:
        resident *= np.exp(0.03 * (1 - resident))
        needed += 1
    assert needed <= result.years.sel(invader="B").item() <= 4 * needed
    assert result.years.sel(invader="A").item() < needed


# Two annual plants meet a record of years. Each has the fitness 0.3 + E/C.
BURN_IN = 20
RECORD = {
    "E1": np.random.default_rng(0).lognormal(1.2, 0.5, 80),
    "E2": np.random.default_rng(1).lognormal(1.0, 0.3, 80),
}


def annuals(**options):
    model = stt.FormulaModel(
        {"A": {"total": "A*(0.3 + E1/C)"}, "B": {"total": "B*(0.3 + E2/C)"}},
        derived={"C": "1 + A + B"},
        time="discrete",
    )
    result = stt.coexist(
        model,
        stt.Sample(RECORD),
        over="years",
        order="recorded",
        burn_in=BURN_IN,
        initial={"A": 2, "B": 2},
        **options,
    )
    return result.sel(invader="A")


def competition_under(resident_seeds):
    """Step the resident through the record, and give the competition in each measured year."""
    resident = 2.0
    competition = []
    for seeds in resident_seeds:
        competition.append(1 + resident)
        resident *= 0.3 + seeds / (1 + resident)
    return np.array(competition[BURN_IN:])


def log_growth(seeds, competition):
    return np.log(0.3 + seeds / competition).mean()


def advantage(invader_seeds, resident_seeds, competition):
    return log_growth(invader_seeds, competition) - log_growth(resident_seeds, competition)


@pytest.mark.verifies("coexistence", "factor_partition", "measured_years")
def test_the_factor_partition_is_that_of_residents_run_again():
    result = annuals(factors=["E1", "E2"])

    def with_varying(*names):
        seeds = {name: np.full(80, series.mean()) for name, series in RECORD.items()}
        seeds.update({name: RECORD[name] for name in names})
        competition = competition_under(seeds["E2"])
        return advantage(seeds["E1"][BURN_IN:], seeds["E2"][BURN_IN:], competition)

    neither = with_varying()
    first = with_varying("E1") - neither
    second = with_varying("E2") - neither
    both = with_varying("E1", "E2") - first - second - neither
    terms = result.factor_partition.sel(factor=["none varies", "E1", "E2", "E1 × E2"])
    assert_allclose(terms, [neither, first, second, both], atol=1e-7)
    assert result.measured_years.item() == 80 - BURN_IN


@pytest.mark.verifies("coexistence", "series_partition")
def test_the_series_partition_is_that_of_the_residents_series_held():
    result = annuals(factors={"E": ["E1", "E2"], "C": "C"})

    seeds = np.array([RECORD["E1"], RECORD["E2"]])[:, BURN_IN:]
    competition = competition_under(RECORD["E2"])
    mean_seeds = seeds.mean(axis=1)
    at_the_means = advantage(*mean_seeds, competition.mean())
    seeds_alone = advantage(*seeds, competition.mean()) - at_the_means
    competition_alone = advantage(*mean_seeds, competition) - at_the_means
    independent = advantage(*seeds, competition[:, None])
    expected = {
        "E": seeds_alone,
        "C": competition_alone,
        "E × C, independent": independent - seeds_alone - competition_alone - at_the_means,
        "E × C, covariance": advantage(*seeds, competition) - independent,
        "remainder": 0,
    }
    terms = result.series_partition.to_series()
    assert terms[list(expected)].to_dict() == pytest.approx(expected, abs=1e-7)
    steady = terms[["constant environment", "at the means, less that"]]
    assert steady.sum() == pytest.approx(at_the_means, abs=1e-7)


@pytest.mark.verifies("coexistence", "resident_growth")
def test_the_residents_growth_is_its_geometric_mean_over_the_record():
    result = annuals(responses={"A": ["E1", "C"], "B": ["E2", "C"]}, comparison="equal")
    expected = np.expm1(log_growth(RECORD["E2"][BURN_IN:], competition_under(RECORD["E2"])))
    assert result.resident_growth.item() == pytest.approx(expected, abs=1e-9)


# The same plants in six patches, where half of each one's offspring stay.
PATCHES = {
    "E1": np.array([2.0, 4.5, 3.0, 1.5, 3.5, 2.5]),
    "E2": np.array([4.0, 2.0, 3.5, 3.0, 1.5, 5.0]),
}
SURVIVAL = {"A": 0.3, "B": 0.1}
RESPONSE = {"A": "E1", "B": "E2"}


@pytest.fixture(scope="module")
def in_patches():
    model = stt.FormulaModel(
        {"A": {"total": "A*(0.3 + E1/C)"}, "B": {"total": "B*(0.1 + E2/C)"}},
        derived={"C": "1 + A + B"},
        time="discrete",
    )
    result = stt.coexist(
        model,
        patches=stt.Landscape(PATCHES),
        retention=0.5,
        responses={"A": ["E1", "C"], "B": ["E2", "C"]},
        comparison="equal",
    )
    return result.sel(invader="A")


def fitness(species, seeds, competition):
    return SURVIVAL[species] + seeds / competition


def dispersed(offspring):
    return (offspring + offspring.mean()) / 2


def settled_patches():
    """Give the competition in each patch, and each species' density there over its mean."""
    resident = np.ones(6)
    invader = np.ones(6)
    for _ in range(500):
        competition = 1 + resident
        resident = dispersed(resident * fitness("B", PATCHES["E2"], competition))
        invader = dispersed(invader * fitness("A", PATCHES["E1"], competition))
        invader /= invader.mean()
    return competition, {"A": invader, "B": resident / resident.mean()}


def covariance(first, second):
    return np.cov(first, second, ddof=0)[0, 1]


def assert_invader_less_resident(partition, terms_of):
    invader = terms_of("A")
    resident = terms_of("B")
    expected = {term: invader[term] - resident[term] for term in invader}
    assert partition.to_series().to_dict() == pytest.approx(expected, abs=1e-6)


@pytest.mark.verifies("coexistence", "exact_partition")
def test_the_exact_partition_is_the_decomposition_of_fitness_over_the_patches(in_patches):
    competition, relative_density = settled_patches()

    def terms_of(species):
        seeds = PATCHES[RESPONSE[species]]
        local = fitness(species, seeds, competition)
        mean_field = fitness(species, seeds.mean(), competition.mean())
        independent = fitness(species, seeds[:, None], competition).mean()
        return {
            "mean field": mean_field,
            "Var(E)": 0,  # Fitness is linear in E.
            "Var(C)": fitness(species, seeds.mean(), competition).mean() - mean_field,
            "Cov(E,C)": local.mean() - independent,
            "higher-order": 0,
            "fitness-density covariance": covariance(local, relative_density[species]),
        }

    assert_invader_less_resident(in_patches.exact_partition, terms_of)


@pytest.mark.verifies("coexistence", "theory_partition")
def test_the_theorys_terms_follow_from_the_standard_responses(in_patches):
    """The responses are standardised at the mean C, and the E that makes fitness 1 there."""
    competition, relative_density = settled_patches()

    def terms_of(species):
        seeds = PATCHES[RESPONSE[species]]
        balancing_seeds = (1 - SURVIVAL[species]) * competition.mean()
        standard_environment = fitness(species, seeds, competition.mean()) - 1
        standard_competition = 1 - fitness(species, balancing_seeds, competition)
        interaction = -1 / (1 - SURVIVAL[species])
        local = fitness(species, seeds, competition)
        terms = {
            "mean response": standard_environment.mean(),
            "relative nonlinearity": -standard_competition.mean(),
            "storage effect": interaction * covariance(standard_environment, standard_competition),
            "fitness-density covariance": covariance(local, relative_density[species]),
        }
        growth = np.mean(local * relative_density[species]) - 1
        terms["remainder"] = growth - sum(terms.values())
        return terms

    assert_invader_less_resident(in_patches.theory_partition, terms_of)

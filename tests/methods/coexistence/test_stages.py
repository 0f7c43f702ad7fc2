"""Species with stages, against eigenvalues, closed forms and plain loops."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import stt_core as stt
from stt_core.result import record


def model_of(states, time="discrete", **keys):
    return stt.FormulaModel({k: {"total": f} for k, f in states.items()}, time=time, **keys)


ALTERNATING = {
    "J1": "8*A1/(1 + A1 + 0.5*A2)",
    "A1": "0.5*J1",
    "J2": "8*A2/(1 + A2 + 0.5*A1)",
    "A2": "0.5*J2",
}


@pytest.mark.parametrize("species", [["A1", "A2"], ["J1", "A2"], {"x": ["J1", "A1"], "y": ["A2"]}])
def test_stages_that_alternate_grow_together(species):
    found = stt.coexist(model_of(ALTERNATING), species=species)
    np.testing.assert_allclose(found.log_growth_rate, np.log(1.6) / 2, rtol=1e-7)
    np.testing.assert_allclose(found.log_growth_rate_alone, np.log(2), rtol=1e-7)
    assert "A2 + J2" in stt.summarise(found).finding


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize("seed", range(3))
def test_a_constant_environment_gives_the_leading_eigenvalue(seed, time, pairs):
    generator, size = np.random.default_rng(seed), seed + 2
    matrix = generator.random((size, size)) * (generator.random((size, size)) < 0.4)
    matrix += np.roll(np.diag(generator.uniform(0.2, 2, size)), 1, axis=0)
    loss = " - 0.7*x{}" if time == "continuous" else ""
    sums = [" + ".join(f"{m}*x{at}" for at, m in enumerate(own)) for own in matrix]
    states = {f"x{at}": f"({one})/(1 + N + crowd){loss.format(at)}" for at, one in enumerate(sums)}
    states["N"] = "2*N/(1 + N + x0)" + " - N" * bool(loss)  # It settles at 1.
    model = model_of(states, time, derived={"crowd": " + ".join(f"x{at}" for at in range(size))})
    found = stt.coexist(model, species=["x0", "N"], pairs=pairs).log_growth_rate
    largest = np.linalg.eigvals(matrix / 2).real.max()
    expected = largest - 0.7 if loss else np.log(largest)
    assert (found[0, 1] if pairs else found[0]) == pytest.approx(expected, abs=1e-6)


def test_stages_in_patches_give_the_eigenvalue_of_the_whole_landscape():
    patches = pd.DataFrame({"f": [1.0, 3, 8]})
    states = {"S": "f*A/(1 + N + A) + 0.2*S", "A": "0.3*S + 0.5*A", "N": "2*N/(1 + N)"}
    keys = {"patches": patches, "retention": {"S": 0.4, "A": 1}}
    found = stt.coexist(model_of(states), species=["A", "N"], **keys)
    same, moving = np.eye(3), 0.4 * np.eye(3) + 0.2
    whole = np.block([[0.2 * moving, moving * patches.f.values / 2], [0.3 * same, 0.5 * same]])
    assert found.log_growth_rate[0] == pytest.approx(np.log(np.linalg.eigvals(whole).real.max()))


def test_seasons_in_continuous_time_give_the_floquet_exponent():
    states = {"J": "b*A/(1 + N) - J", "A": "0.6*J - 0.3*A", "N": "N*(1 - N)"}
    model = model_of(states, "continuous", derived={"b": "2 + 1.8*sin(2*pi*t/10)"})
    found = stt.coexist(model, species=["A", "N"], burn_in=30, years=10, factors=["b"])
    product = np.eye(2)
    for time in (np.arange(500) + 0.5) / 50:
        rates = [[-1, 1 + 0.9 * np.sin(np.pi * time / 5)], [0.6, -0.3]]
        product = linalg.expm(np.divide(rates, 50)) @ product
    expected = np.log(np.linalg.eigvals(product).real.max()) / 10
    assert found.log_growth_rate[0] == pytest.approx(expected, abs=1e-5)
    assert found.series_partition[0].sel(series_term="remainder") == pytest.approx(0, abs=1e-3)


def test_resources_predators_and_old_adults_are_not_stages():
    states = {
        "R": "R*exp(1 - R - 0.1*(A + N))",
        "J": "3*A*R/(1 + A + P)",
        "A": "0.5*J + 0.2*A",
        "old": "0.3*A + 0.1*old",
        "egg": "0.1*P*A",
        "P": "0.5*egg + 0.5*P",
        "N": "2*N*R/(1 + N)",
    }
    for named in "JA":
        found = stt.coexist(model_of(states), species=[named, "N"], burn_in=5, years=5)
        assert set(record(found, "inputs")["stages"][named]) == {"J", "A"}


@pytest.mark.parametrize(
    ("changes", "species"),
    [
        ({}, ["A1", "J1", "A2"]),
        ({"A1": "0.5*J1 + 0.1"}, ["A1", "A2"]),
        ({"A1": "0.5*J1 + J2"}, ["A1", "A2"]),
    ],
)
def test_a_species_that_cannot_be_made_rare_is_refused(changes, species):
    with pytest.raises(stt.InputError, match="unclear"):
        stt.coexist(model_of(ALTERNATING | changes), species=species)


@pytest.mark.slow
def test_splitting_a_species_into_like_stages_changes_no_partition():
    generator = np.random.default_rng(0)
    years = stt.Sample({"v": generator.normal(0, 1, 60), "w": generator.normal(0, 0.5, 60)})
    space = stt.Normal("u", 0, variance=0.2)
    keys = {
        "over": {"v": "years", "w": "years"},
        "order": "recorded",
        "patches": 20,
        "burn_in": 120,
    }
    keys |= {"years": 60, "factors": {"v": "v", "C": "C"}, "species": ["A", "B"]}
    other = {"B": "0.7*B + exp(w)*B/C"}
    plain = model_of({"A": "0.6*A + exp(u + v)*A/C", **other}, derived={"C": "1 + exp(v)*A + B"})
    halves = {name: f"0.6*{name} + 0.5*exp(u + v)*(A + A2)/C" for name in ("A", "A2")}
    split = model_of(halves | other, derived={"C": "1 + exp(v)*(A + A2) + B"})
    variation = stt.Joint([years, space])
    first = stt.coexist(plain, variation, **keys)
    second = stt.coexist(split, variation, initial={"A": 0.5, "A2": 0.5}, **keys)
    for name in ("log_growth_rate", "series_partition", "scale_partition"):
        np.testing.assert_allclose(second[name], first[name], atol=1e-7)
    with pytest.raises(stt.InputError, match="not defined for species with stages"):
        stt.coexist(split, variation, **keys, responses={"A": ["v", "C"], "B": ["w", "C"]})


FOREST = stt.FormulaModel(
    {
        "S[i]": {"total": "0.6*S[i] + R[i]*N[i]/(1 + sum(j, R[j]*N[j]))"},
        "N[i]": {"total": "0.9*N[i] + (1 - 0.9*sum(j, N[j]))*S[i]/sum(j, S[j])"},
    },
    index={"i": [1, 2], "j": "i"},
    time="discrete",
)


@pytest.mark.slow
def test_saplings_and_adults(real_data):
    table = stt.read_table(real_data / "forest-recruitment.csv")
    years = stt.Sample(table, {"R[1]": "R1", "R[2]": "R2"})
    found = stt.coexist(FOREST, years, species="i", over="years", order="recorded")
    np.testing.assert_allclose(found.log_growth_rate, [0.024077, 0.023653], atol=2e-6)
    factors = {"R": ["R[1]", "R[2]"]}
    found = stt.coexist(FOREST, years, species=["S[1]", "N[2]"], over="years", factors=factors)
    assert (abs(found.log_growth_rate - [0.0259, 0.0243]) < 3 * found.log_growth_rate_error).all()
    assert found.factor_partition.sel(factor="none varies")[0] == pytest.approx(0.001043, abs=2e-6)
    found = stt.coexist(FOREST, species="i", parameters={"R": table.mean().values})
    np.testing.assert_allclose(found.log_growth_rate, [0.001043, -0.001035], atol=1e-6)

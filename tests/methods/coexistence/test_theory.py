"""Theory papers, each from one study file: one species, memory, individuals and neighbours."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt

MATRICES = np.array([[[0.1, 3], [0.2, 0.7]], [[0.1, 0.4], [0.1, 0.8]], [[0.2, 1.5], [0.3, 0.5]]])


@pytest.mark.parametrize("species", ['["A"]', '{ herb = ["J", "A"] }'])
def test_one_species_has_its_stochastic_growth_rate(study, species):
    text = f"""
    model = {{ time = "discrete", states = {{ J = "a*J + b*A", A = "c*J + d*A" }} }}
    variation = [{{ over = "years" }}]
    coexistence = {{ species = {species}, factors = {{ years = ["a", "b", "c", "d"] }} }}
    """
    found = study(text, years=pd.DataFrame(MATRICES.reshape(3, 4), columns=list("abcd")))
    found = found["coexistence"].isel(invader=[0])
    assert "each of the 3 rows is a year" in stt.summarise(found).rows
    generator, sizes, logs = np.random.default_rng(0), np.ones((2000, 2, 1)), []
    for _ in range(1050):
        sizes = MATRICES[generator.integers(3, size=2000)] @ sizes
        logs.append(np.log(totals := sizes.sum(axis=1, keepdims=True)).mean())
        sizes /= totals
    assert found.log_growth_rate.item() == pytest.approx(np.mean(logs[50:]), abs=6e-4)
    at_the_mean = np.log(np.linalg.eigvals(MATRICES.mean(axis=0)).max())
    assert found.factor_partition.sel(factor="none varies").item() == pytest.approx(at_the_mean)
    assert (
        "increases when rare. Its long-run log growth rate is 0.010" in stt.summarise(found).finding
    )


MEMORY = """
model = { time = "discrete", states = { x = "0.6*x + 0.8*e", N = "N*exp(x - 0.3)" } }
[[variation]]
over = "patches and years"
means.e = 0
variances.e = 0.25
distribution = "normal"
"""


@pytest.mark.parametrize("retention", ["0.7", "{ N = 0.7, x = 1 }"])
def test_an_environment_with_memory_as_in_schreiber(study, retention):
    keys = f'[coexistence]\nspecies = ["N"]\npatches = 20\nretention = {retention}'
    found = study(MEMORY + keys)["coexistence"]
    generator, x, N, logs = np.random.default_rng(0), np.zeros((400, 20)), np.ones((400, 20)), []
    for _ in range(1100):
        N, x = N * np.exp(x - 0.3), 0.6 * x + 0.8 * generator.normal(0, 0.5, x.shape)
        mean = N.mean(axis=1, keepdims=True)
        N, logs = 0.7 * N / mean + 0.3, [*logs, np.log(mean).mean()]
    assert abs(found.log_growth_rate - np.mean(logs[100:])) < 3 * found.log_growth_rate_error
    assert found.log_growth_rate_error < 0.003
    assert not found.attrs["warnings"]
    assert any("x is taken to be no density" in note for note in stt.summarise(found).notes)


def test_the_ends_of_a_sweep_of_retention(study):
    """Pooled, 20 lognormal patches grow by their mean. Isolated, each falls by 0.3 a year."""
    keys = '[coexistence]\nspecies = ["N"]\npatches = 20\n[sweep]\ncoexistence.retention = [0, 1]'
    found = study(MEMORY + keys)["coexistence"].isel(invader=0)
    x = np.random.default_rng(0).normal(-0.3, 0.5, (100_000, 20))
    rate, error = found.log_growth_rate[0], found.log_growth_rate_error[0]
    assert abs(rate - np.log(np.exp(x).mean(axis=1)).mean()) < 3 * error < 3 * 0.02 * abs(rate)
    assert found.piled_up.values.tolist() == [False, True]
    assert found.attrs["warnings"].startswith("At coexistence.retention = 1: N never leaves")
    alone = study(MEMORY + '[coexistence]\nspecies = ["N"]\npatches = 1')["coexistence"]
    assert abs(alone.log_growth_rate + 0.3) < 3 * alone.log_growth_rate_error


@pytest.mark.parametrize("area", ["", "area = 5"])
def test_such_an_environment_is_simulated_too(study, area):
    keys = f"[simulation]\nsteps = 20\npatches = 20000\ninitial.x = -2\nterms = false\n{area}"
    found = study(MEMORY + keys)["simulation"].sel(variable="x")
    np.testing.assert_allclose(found["mean"], -2 * 0.6 ** np.arange(20), atol=0.02)
    assert found.variance[-1] == pytest.approx(0.25, rel=0.05)


def test_a_density_still_may_not_be_negative(study):
    text = 'model = { time = "discrete", states.N = "0.5*N - 1"%s }\nsimulation.steps = 60'
    with pytest.raises(stt.InputError, match=r'below 0.*roles = { N = "environment" }'):
        study(text % "")
    assert study(text % ', roles.N = "environment"')["simulation"].density[-1] == pytest.approx(-2)


RING = """
[model]
time = "discrete"
derived = { W = "0.5*(n1 + n2)", E = "exp(0.5*sin(2*pi*x/32))" }
states.n1 = { bank = "0.25*n1", seeds = "0.5*10*E*n1/W" }
states.n2 = { bank = "0.25*n2", seeds = "0.5*11*E*n2/W" }
[%s]
patches = "ring"
position = ["x"]
sedentary = ["bank"]
kernel.n1 = { kind = "exponential", scale = 1, edge = "wrap" }
kernel.n2 = { kind = "exponential", scale = 8, edge = "wrap" }
neighbourhood.W = { kind = "exponential", scale = 4, edge = "wrap" }
"""
CELLS = np.arange(128)


def around_the_ring(scale):
    gaps = np.abs(CELLS[:, None] - CELLS + 128 * np.arange(-3, 4)[:, None, None])
    weights = np.exp(-gaps / scale).sum(axis=0)
    return weights / weights.sum(axis=0)


def test_a_competition_kernel_as_in_snyder_and_chesson(study):
    found = study(RING % "coexistence" + 'species = ["n1", "n2"]', ring={"x": CELLS})["coexistence"]
    seeds = np.outer([5, 5.5], np.exp(0.5 * np.sin(2 * np.pi * CELLS / 32)))
    moves, felt, expected = [around_the_ring(1), around_the_ring(8)], around_the_ring(4), []
    for invader, resident in ((0, 1), (1, 0)):
        n = np.ones(128)
        for _ in range(500):
            n = 0.25 * n + moves[resident] @ (seeds[resident] * n / (felt @ (0.5 * n)))
        matrix = 0.25 * np.eye(128) + moves[invader] * seeds[invader] / (felt @ (0.5 * n))
        expected.append(np.log(np.linalg.eigvals(matrix).real.max()))
    np.testing.assert_allclose(expected, [0.12060, 0.06390], atol=1e-5)
    np.testing.assert_allclose(found.log_growth_rate, expected, atol=1e-5)


def test_a_neighbourhood_has_its_own_terms_in_a_simulation(study):
    found = study(RING % "simulation" + "steps = 6", ring={"x": CELLS})["simulation"]
    np.testing.assert_allclose(found.contribution.sum("term"), found.transition, atol=1e-12)
    assert found.contribution.sel(term="seeds:Var(W)", state="n1")[-1] > 0
    np.testing.assert_allclose(found.regional[:-1], found.density[1:], rtol=1e-9)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_a_neighbourhood_among_scattered_patches_weights_them_by_area(time):
    x, y, N, area = np.random.default_rng(1).uniform(1, 5, (4, 12))
    table = pd.DataFrame({"x": x, "y": y, "N": N, "area": area})
    model = stt.FormulaModel("N*(4 - W)/9 + 0*N", derived={"W": "N - 3"}, time=time, states="N")
    keys = {"weight": "area", "retention": 1, "steps": 2, "keep_patches": True}
    kernel = {"W": stt.Kernel("exponential", 2)}
    found = stt.simulate(model, patches=table, neighbourhood=kernel, **keys).patch_value
    weights = np.exp(-np.hypot(x[:, None] - x, y[:, None] - y) / 2) * area
    weights /= weights.sum(axis=1, keepdims=True)
    if time == "discrete":
        N = N * (4 - weights @ (N - 3)) / 9
    for _ in range(5000 * (time == "continuous")):
        N = N + N * (4 - weights @ (N - 3)) / 9 / 5000
    np.testing.assert_allclose(found.sel(quantity="N"), N, rtol=1e-4)
    np.testing.assert_allclose(found.sel(quantity="W"), weights @ (N - 3), atol=1e-3)


def community(count):
    labels = [f"s{at}" for at in range(count)]
    return stt.FormulaModel(
        {"N[i]": {"all": "lam[i]*N[i]/(1 + sum(j, a[i,j]*N[j]))"}},
        index={"i": labels, "j": "i"},
        parameters={"lam": 3 + np.arange(count) / 4, "a": 0.5 + 0.5 * np.eye(count)},
        time="discrete",
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"species": ["s0", "s2"]},
        {"species": ["N[s0]", "N[s2]"], "pairs": True},
        {"species": ["N[s0]", "N[s2]"], "initial": {"N": 0, "N[s0]": 1, "N[s2]": 1}},
    ],
)
def test_one_pair_among_many_leaves_the_rest_out(keys):
    found = stt.coexist(community(30), **keys)
    rates = found.log_growth_rate
    rates = rates.max("resident") if "pairs" in keys else rates
    np.testing.assert_allclose(rates, np.log([3 / 2.25, 3.5 / 2]))
    assert not found.attrs["warnings"]


def test_species_that_are_not_named_are_reported():
    found = stt.coexist(community(4), species=["N[s0]", "N[s2]"])
    assert "N[s1] and 1 more are not among the species" in found.attrs["warnings"]

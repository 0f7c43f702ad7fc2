"""The simulator on the user's own patches, beside plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import stt_core as stt
from stt_core import plot

GROWTH = stt.FormulaModel("R*N/(1 + 0.01*N)", time="discrete", states="N")
STILL = stt.FormulaModel("N", time="discrete", states="N")
HABITAT = {"R": np.repeat([1.4, 0.3], 100)}
RING = np.arange(200)
ROUTES = {"from": 1 + np.tile(RING, 2), "to": 1 + np.r_[RING + 1, RING - 1] % 200, "share": 0.5}


def test_a_habitat_map_matches_its_matrix(study, cli):
    density = np.full(200, 10.0)
    for _ in range(399):
        density = HABITAT["R"] * density / (1 + 0.01 * density)
        density = (np.roll(density, 1) + np.roll(density, -1)) / 2
    assert density.mean() == pytest.approx(19.664952)
    matrix = sparse.coo_array((np.full(400, 0.5), (ROUTES["to"] - 1, ROUTES["from"] - 1)))
    options = {"steps": 400, "initial": {"N": 10}, "matrix": matrix, "terms": False}
    direct = stt.simulate(GROWTH, stt.Sample(HABITAT), **options)
    from_file = study(
        """
        model = { formula = "R*N/(1 + 0.01*N)", time = "discrete", state = "N" }
        simulation = { patches = "map", matrix = "routes", steps = 400, initial.N = 10 }
        """,
        map=HABITAT,
        routes=ROUTES,
    )["simulation"]
    for found in (direct, from_file):
        np.testing.assert_allclose(found.final_density, density, rtol=1e-9)
    done = cli("simulate", study.path, "--steps", 3, "--out", study.path.parent / "out")
    assert done.status == 0, done.err
    assert stt.load(study.path.parent / "out/simulation.nc").sizes["time"] == 3
    with pytest.raises(stt.InputError, match="row i is patch i"):
        stt.simulate(GROWTH, stt.Sample(HABITAT), patches=300, **options)


def test_rows_are_patches_or_are_said_to_be_drawn():
    own, drawn = (stt.simulate(GROWTH, stt.Sample(HABITAT), patches=n, steps=2) for n in (200, 201))
    assert (own["mean"].sel(variable="R")[0], own.attrs["warnings"]) == (pytest.approx(0.85), "")
    assert "drawn at random" in drawn.attrs["warnings"]


@pytest.mark.parametrize("kind", ["exponential", "gaussian"])
@pytest.mark.parametrize("edge", ["closed", "open", "wrap"])
def test_kernels_match_a_dense_matrix(kind, edge):
    generator = np.random.default_rng(1)
    cells = {name: (("y", "x"), generator.uniform(1, 3, (5, 6))) for name in ("N", "area")}
    raster = xr.Dataset(cells, {"y": 3.0 * np.arange(5), "x": 2.0 * np.arange(6)})
    raster.N[2, 2] = np.nan
    table = raster.to_dataframe().dropna().reset_index()

    def pull(dy, dx):
        distance = np.hypot(dy, dx) / 2.5
        return np.exp(-distance if kind == "exponential" else -(distance**2) / 2)

    dy, dx = (np.subtract.outer(*[table[axis].values] * 2) for axis in "yx")
    copies = range(-4, 5) if edge == "wrap" else [0]
    weights = sum(pull(dy + 15 * i, dx + 12 * j) for i in copies for j in copies)
    total = table.area.values @ weights
    if edge == "open":
        everywhere = pull(3 * np.arange(-30, 31)[:, None], 2 * np.arange(-30, 31)).sum()
        total += table.area.values * (everywhere - weights.sum(axis=0))
    expected = 0.25 * table.N + 0.75 * weights @ (table.N * table.area / total).values
    for data in [raster, table][: 1 + (edge == "closed")]:
        patches, kernel = stt.Landscape(data, weight="area"), stt.Kernel(kind, 2.5, edge)
        found = stt.simulate(STILL, patches=patches, kernel=kernel, retention=0.25, steps=2)
        np.testing.assert_allclose(found.final_density.to_series().dropna(), expected, rtol=1e-4)
        assert (found.density[1] == pytest.approx(found.density[0].item())) == (edge != "open")
        assert len(plot.figures(found)) == 3


def test_a_far_patch_stays_empty():
    cells = xr.Dataset({"N": (("y", "x"), np.pad([[1.0]], (0, 199)))})
    spread = stt.FormulaModel("50*N/(1 + N)", time="discrete", states="N")
    found = stt.simulate(
        spread, patches=cells, kernel=stt.Kernel("exponential", 1), steps=9, terms=False
    )
    assert found.final_density[-1, -1] == 0


def test_years_seed_banks_and_each_states_own_dispersal(study):
    rain, quality = np.array([2.0, 0.5, 3.0, 1.0]), np.array([1.0, 2.0, 4.0])
    found = study(
        """
        [model]
        time = "discrete"
        states = { S = { bank = "0.5*S", seed = "w*q*S/(1 + S + H)" }, H = "0.2*S*H + 0.1*t" }
        [[variation]]
        over = "years"
        order = "recorded"
        [simulation]
        patches = "plots"
        steps = 5
        retention = { S = 0.3, H = 1 }
        sedentary = ["bank"]
        """,
        years={"w": rain},
        plots={"q": quality, "S": [3, 1, 0]},
    )["simulation"]
    seeds, herbivores = np.array([3.0, 1, 0]), np.ones(3)
    for time, w in enumerate(rain):
        new = w * quality * seeds / (1 + seeds + herbivores)
        herbivores = 0.2 * seeds * herbivores + 0.1 * time
        seeds = 0.5 * seeds + 0.3 * new + 0.7 * new.mean()
    np.testing.assert_allclose(found.final_density, [seeds, herbivores])
    np.testing.assert_allclose(found.contribution.sum("term"), found.transition, atol=1e-12)
    assert found.covariance.sel(variable="S", other_variable="q")[-1] == pytest.approx(
        np.cov(seeds, quality, ddof=0)[0, 1]
    )


def test_drawn_years_are_shared_by_all_patches():
    years = stt.Lognormal("R", 1.5, cv=0.4)
    found = stt.simulate(GROWTH, years, over="years", patches=5, steps=1500)
    series = found["mean"].sel(variable="R")
    assert (series.mean(), series.std()) == pytest.approx((1.5, 0.6), abs=0.05)
    np.testing.assert_allclose(found.density, found.mean_field_density)


SOIL = {
    "S": {"input": "6.0606e-4 + 2.8e-4*B", "uptake": "-k*S*B"},
    "B": {"all": "0.31*k*S*B - 2.8e-4*B"},
}


def test_the_soil_carbon_of_chakrawal_et_al(real_data):
    model, sites = (
        stt.FormulaModel(SOIL, time="continuous"),
        pd.read_csv(real_data / "chakrawal-soil.csv"),
    )
    found = stt.simulate(model, patches=sites, retention=1, time_step=8760, steps=6).isel(
        time=[0, 1, 5]
    )
    means = [[5.875963, 0.972457], [6.191170, 0.891339], [6.375715, 1.021474]]
    np.testing.assert_allclose(found.density, means, atol=1e-5)
    names = ["uptake:Cov(B,S)", "uptake:Cov(k,S)", "uptake:Cov(B,k)", "uptake:higher-order"]
    published = [
        [0.052947, -0.000051, -0.000352, -0.000258],
        [-0.090338, -0.082248, 0.072937, -0.005288],
        [0.020141, -0.097801, -0.018352, -0.003920],
    ]
    np.testing.assert_allclose(
        -1000 * found.contribution.sel(state="S", term=names), published, atol=1e-5
    )


def test_moment_equations_follow_that_soil(real_data):
    model = stt.FormulaModel(SOIL, time="continuous", parameters={"k": 1.537e-4})
    sites = pd.read_csv(real_data / "chakrawal-soil.csv")[["S", "B"]]
    regional = stt.RegionalModel(model, stt.Sample(sites), stt.MomentEquations(retention=1))
    found = stt.trajectory(regional, 146, time_step=120, patches=10_000)
    own = found.sel(averager="quadratic", time=[2400, 8760, 17520])
    np.testing.assert_allclose(
        own.density, [[5.778412, 0.995937], [5.922926, 0.945966], [6.055399, 0.960345]], atol=1e-4
    )
    covariance = own.covariance.sel(variable="S", other_variable="B")
    np.testing.assert_allclose(covariance, [0.149567, -0.227156, -0.001921], atol=1e-4)
    np.testing.assert_allclose(
        own.simulated_density[:, 0], [5.776414, 5.891462, 6.137585], atol=1e-5
    )

"""The paper's own analysis, and its numbers."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

import stt_core as stt
from stt_plugins.caddisfly import model
from stt_registry.card import Claim

HIGH_R = {"SaSe": 0.5}


def _published() -> xr.Dataset:
    moments = stt.Moments({"L": 22.66}, {"L": 181.431})
    return stt.add_standing(stt.decompose(model.RICKER, moments), "published")


def _also_varying(name: str, cv: float, correlation: float) -> xr.Dataset:
    environment = stt.Gamma(name, model.RICKER.values[name], cv=cv)
    both = stt.Joint([model.OBSERVED, environment], correlations={("L", name): correlation})
    return stt.add_standing(stt.decompose(model.RICKER, both), "illustrative")


def demo() -> dict[str, xr.Dataset]:
    stream = model.stream()
    return {
        "the published estimates": _published(),
        "survival varying too": _also_varying("S", 0.15, 0.4),
        "competition varying too": _also_varying("a", 0.3, -0.4),
        "equilibria at low R": stt.add_standing(stt.equilibria(stream), "inferred"),
        "equilibria at high R": stt.add_standing(
            stt.equilibria(stream.with_setting("SaSe", 0.5)), "inferred"
        ),
        "1,000 riffles at low R": model.simulate(seed=1),
        "1,000 riffles at high R": model.simulate(seed=1, parameters=HIGH_R),
    }


def _aic(mean_square: float, formula: str, df: int) -> float:
    """Fit 40 points that are built to leave this residual mean square."""
    x = np.arange(1.0, 41)
    pattern = np.tile([1, -1, -1, 1], 10)
    table = {"x": x, "y": x + pattern * np.sqrt(mean_square * df / 40)}
    return float(stt.fit(formula, table, response="y", level=None).aic)


def claims() -> Iterator[Claim]:
    yield from _decomposition_claims()
    yield from _estimation_claims()
    yield from _regional_model_claims()
    yield from _simulation_claims()


def _decomposition_claims() -> Iterator[Claim]:
    quadratic = _published().sel(averager="quadratic")
    percent = 100 * quadratic.transition / quadratic.mean_field
    yield Claim("eq. 6", "mean field", 6.937, float(quadratic.mean_field), 5e-4)
    yield Claim("eq. 10", "quadratic transition", -1.167, float(quadratic.transition), 5e-4)
    yield Claim("eq. 10", "transition, %", -16.8, float(percent), 0.05)
    yield Claim("eq. 10", "regional emergence", 5.770, float(quadratic.regional), 5e-4)


def _estimation_claims() -> Iterator[Claim]:
    # A table that is built to have the published mean squares.
    riffles = np.tile([1, -1], 20) * np.sqrt(371.595 * 39 / 80)
    larvae = np.repeat(riffles, 2) + np.tile([1, -1], 40) * np.sqrt(8.733 / 2)
    table = {"riffle": np.repeat(np.arange(40), 2), "L": larvae}
    variance = stt.components(table, "L", nest="riffle", method="anova").variance
    yield Claim("Table 3", "riffle variance component", 181.431, float(variance[0]), 5e-4)

    # Each published difference is of two AICs rounded to 0.1.
    ricker = _aic(0.01229, "a + b*x", 38)
    linear = _aic(0.2333, "b*x", 39)
    beverton_holt = _aic(0.02630, "a + b*x", 38)
    yield Claim("Table 2", "ΔAIC, linear", 116.8, linear - ricker, 0.1)
    yield Claim("Table 2", "ΔAIC, Beverton-Holt", 30.48, beverton_holt - ricker, 0.1)


def _regional_model_claims() -> Iterator[Claim]:
    inferred = partial(Claim, standing="inferred")
    at_low_r = stt.equilibria(model.stream()).isel(root=1).density
    fall = 100 * (at_low_r.sel(averager="exact") / at_low_r.sel(averager="mean-field") - 1)
    yield inferred("Fig. 3b", "change in equilibrium at low R, %", -15, float(fall), 0.5)

    exact = stt.decompose(model.LIFE_CYCLE, model.RIFFLES).sel(averager="exact")
    percent = 100 * exact.transition / exact.mean_field
    # The paper's figure is one draw of 1,000 riffles, with a shape of 2.98 in place of 3.
    yield inferred("text", "true transition, %", -13.7, float(percent), 0.2)

    at_high_r = stt.equilibria(model.stream().with_setting("SaSe", 0.5)).isel(root=1)
    for method, published in (("mean-field", "cycles"), ("exact", "stable")):
        equilibrium = at_high_r.sel(averager=method)
        if equilibrium.stable:
            computed = "stable"
        elif equilibrium.eigenvalue_real < -1:
            computed = "cycles"
        else:
            computed = "unstable"
        yield inferred("Fig. 3a", f"{method} model at high R", published, computed)


def _simulation_claims() -> Iterator[Claim]:
    simulated = partial(Claim, standing="simulated")
    late = model.simulate(steps=60).isel(time=slice(30, None))
    # Among sets of 1,000 riffles, this figure has a standard deviation of about 0.6.
    fall = 100 * (late.density.mean() / late.mean_field_density.mean() - 1)
    yield simulated("Fig. 3b", "1,000 riffles: change in equilibrium, %", -15, float(fall), 2.5)

    late = model.simulate(steps=60, parameters=HIGH_R).isel(time=slice(30, None))
    is_damped = late.density.std() < 0.05 * late.mean_field_density.std()
    computed = "damped" if is_damped else "persist"
    yield simulated("Fig. 3a", "1,000 riffles: cycles at high R", "damped", computed)

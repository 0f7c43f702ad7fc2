"""Exclusion turned into coexistence, and the reverse."""

from collections.abc import Iterator
from functools import partial

import xarray as xr

import stt_core as stt
from stt_plugins.lotka_volterra import model
from stt_plugins.lotka_volterra.model import SEPARATED, TWO_SPECIES, regional_coefficients
from stt_registry.card import Claim

# These two coexist in one patch. But they share the same places, and one is far more clumped.
COMPATIBLE = model.competition_model([1, 1], [[0.01, 0.009], [0.009, 0.01]], illustrative=True)
OVERLAPPING = model.patches(1.0, 0.1**0.5, correlation=0.85)


def demo() -> dict[str, xr.Dataset]:
    region = stt.RegionalModel(TWO_SPECIES, SEPARATED)
    return {
        "exclusion becomes coexistence": regional_coefficients(TWO_SPECIES, SEPARATED),
        "its equilibria": stt.equilibria(region),
        "its trajectories": stt.trajectory(region, 40),
        "coexistence becomes exclusion": regional_coefficients(COMPATIBLE, OVERLAPPING),
    }


def claims() -> Iterator[Claim]:
    claim = partial(Claim, standing="illustrative")
    regional = regional_coefficients(TWO_SPECIES, SEPARATED).regional.values
    yield claim("eq. 6.19", "α11 (1 + σ11)", 0.01 * 1.49, float(regional[0, 0]), 1e-12)
    yield claim("eq. 6.19", "α12 (1 + σ12)", 0.012 * (1 - 0.2 * 0.49), float(regional[0, 1]), 1e-12)
    for name, local, variation, outcomes in (
        ("separate use of space", TWO_SPECIES, SEPARATED, ("exclusion", "coexistence")),
        ("shared space, unequal clumping", COMPATIBLE, OVERLAPPING, ("coexistence", "exclusion")),
    ):
        equilibria = stt.equilibria(stt.RegionalModel(local, variation))
        has_both_species = (equilibria.density > 0).all("state")
        coexists = (equilibria.stable & has_both_species).any("root")
        for method, published in zip(("mean-field", "exact"), outcomes, strict=True):
            computed = "coexistence" if coexists.sel(averager=method) else "exclusion"
            yield claim("eq. 6.20", f"{name}, {method}", published, computed)

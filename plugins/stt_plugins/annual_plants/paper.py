"""The theory chapter's Table 2, and its relation between Δκ and the storage effect."""

from collections.abc import Iterator
from functools import partial

import xarray as xr

import stt_core as stt
from stt_plugins.annual_plants import model
from stt_registry.card import Claim

# What varies, whether in time too, retention; then the signs of Cov(E,C) for the resident and the
# invader, and of Cov(λ,ν) for the resident and the invader.
TABLE_2 = [
    ("V", True, 0.0, "+000"),
    ("V", True, 0.5, "+0-+"),
    ("V", False, 0.0, "+000"),
    ("V", False, 0.5, "+0++"),
    ("G", True, 0.0, "+0-0"),
    ("G", True, 0.5, "+0-?"),
    ("G", False, 0.0, "+0--"),
    ("G", False, 0.5, "+0??"),
    ("Y", True, 0.0, "0000"),
    ("Y", True, 0.5, "00-+"),
    ("Y", False, 0.0, "0000"),
    ("Y", False, 0.5, "+0++"),
]
# Student's t on the 9 degrees of freedom of ten landscapes, two-sided, at 0.1%.
STANDARD_ERRORS = 4.781


def demo() -> dict[str, xr.Dataset]:
    return {
        "the yield model": stt.add_standing(
            stt.decompose(model.YIELD, model.BLOCKS), "illustrative"
        ),
        "vigour varying in space": stt.coexist(model.community()),
        "both species together": model.simulate(),
        "germination varying in space and time": stt.coexist(
            model.community(varying="G", redraw=True)
        ),
    }


def _sign(invasion: xr.Dataset, covariance: str, species: str) -> str:
    """Return the sign of a species' covariance, or "0" if it is within its Monte Carlo error."""
    value = float(invasion[covariance].sel(species=species))
    error = float(invasion[f"{covariance}_error"].sel(species=species))
    if abs(value) <= STANDARD_ERRORS * error + 1e-12:
        return "0"
    return "+" if value > 0 else "-"


def claims() -> Iterator[Claim]:
    claim = partial(Claim, standing="simulated")
    for varying, redraw, retention, published in TABLE_2:
        community = model.community(
            varying=varying, redraw=redraw, retention=retention, advantage=0
        )
        invasion = stt.coexist(community).sel(invader="species 1")
        signs = [
            _sign(invasion, "response_covariance", "species 2"),
            _sign(invasion, "response_covariance", "species 1"),
            _sign(invasion, "fitness_density_covariance", "species 2"),
            _sign(invasion, "fitness_density_covariance", "species 1"),
        ]
        for column, published_sign in enumerate(published):
            if published_sign == "?":  # The table leaves this sign open, so any will do.
                signs[column] = "?"
        varies_in = "space-time" if redraw else "space"
        scenario = f"{varying}, {varies_in}, retention {retention}"
        if invasion.piled_up:
            scenario += " (invader piles up)"
        yield claim("Table 2", scenario, " ".join(published), " ".join(signs))

    community = model.community(varying="Y", G=1, retention=0.5, spread=0.05, advantage=0)
    invasion = stt.coexist(community).sel(invader="species 1")
    invader_covariance, resident_covariance = invasion.response_covariance.values
    delta_kappa = invasion.theory_partition.sel(mechanism="fitness-density covariance")
    ratio = delta_kappa / (resident_covariance - invader_covariance)
    yield claim("after eq. 6.27", "Δκ / ΔCov(E,C), as 2p/(1-p) at p = 0.5", 2, float(ratio), 0.04)

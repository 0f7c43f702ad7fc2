"""The paper's own analysis, and its numbers."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

import stt_core as stt
from stt_plugins.periphyton import model
from stt_registry.card import Claim

A = "growth:Var(R)"
B = "grazing:Var(R)"
C = "grazing:Cov(R,C)"
STREAM = stt.RegionalModel(model.SHORT_TERM, model.ROCKS)
# Away from the observed mean the paper leaves out term c, so grazers are the same on every rock.
EVEN_GRAZERS = {
    "C": stt.Parameter(model.MEAN_GRAZERS, "µg/cm²", "mean grazer density", standing="inferred")
}
WITHOUT_C = stt.RegionalModel(model.SHORT_TERM.with_parameters(EVEN_GRAZERS), model.PERIPHYTON)
GROWTH = stt.RegionalModel(model.GROWTH["logistic"], model.PERIPHYTON)
REMOVAL = stt.RegionalModel(model.REMOVAL["type-3"].with_parameters(EVEN_GRAZERS), model.PERIPHYTON)

inferred = partial(Claim, standing="inferred")


def demo() -> dict[str, xr.Dataset]:
    results = {
        "the published estimates": stt.decompose(model.SHORT_TERM, model.ROCKS),
        "growth alone": stt.equilibria(GROWTH),
        "removal alone": stt.production_curve(REMOVAL, np.linspace(0, 900, 13)),
        "growth and removal, without term c": stt.equilibria(WITHOUT_C),
        "effects on the equilibrium": stt.equilibrium_effects(STREAM, together=[[A, B]]),
        "with grazer dynamics": stt.decompose(model.WITH_GRAZERS, model.ROCKS),
    }
    return {name: stt.add_standing(result, "inferred") for name, result in results.items()}


def claims() -> Iterator[Claim]:
    """The inputs are printed to 3 or 4 digits, so some tolerances exceed the last printed digit."""
    yield from _decomposition_claims()
    yield from _production_claims()
    yield from _equilibrium_effect_claims()


def _decomposition_claims() -> Iterator[Claim]:
    result = stt.decompose(model.SHORT_TERM, model.ROCKS)
    mean_field = float(result.mean_field)
    yield inferred("Results", "mean-field rate", 2.37, mean_field, 0.005, basis="calibrated")

    growth_curvature = 2 * result.nonlinearity.sel(term=A)
    removal_curvature = -2 * result.nonlinearity.sel(term=B) / model.MEAN_GRAZERS
    yield Claim("Results", "g'' at the mean", -1.87e-4, float(growth_curvature), 5e-7)
    yield Claim("Results", "f'' at the mean", -5.40e-6, float(removal_curvature), 5e-9)

    exact = result.contribution.sel(averager="exact")
    quadratic = result.contribution.sel(averager="quadratic")
    percent_offset = -100 * exact.sel(term=B) / exact.sel(term=A)
    ratio_of_c = quadratic.sel(term=C) / exact.sel(term=C)
    yield inferred("Fig. 2", "b offsets a, %", 46, float(percent_offset), 0.5)
    yield Claim("Results", "term c", 0.295, float(exact.sel(term=C)), 5e-4, basis="calibrated")
    yield Claim("Results", "quadratic c over exact c", 3, float(ratio_of_c), 1)

    regional = float(result.regional.sel(averager="exact"))
    # The tolerance is that of the mean-field rate, 2.37.
    yield inferred("Results", "regional rate", 0.053, regional, 0.005)
    yield inferred("Results", "change in the rate, %", -98, 100 * (regional / mean_field - 1), 0.5)


def _production_claims() -> Iterator[Claim]:
    means = np.arange(100, 500, 0.25)
    for regional_model, source, claim, peaks, roots, peak_tolerance in (
        (GROWTH, "Fig. 3A", Claim, (17.6, 12.0), (870, 592), 0.05),
        (WITHOUT_C, "Fig. 3C", inferred, (4.73, 3.85), (447, 327), 0.01),
    ):
        density = stt.equilibria(regional_model).density.isel(root=1)
        for method, peak, root in zip(("mean-field", "exact"), peaks, roots, strict=True):
            largest = regional_model.function(method)(0, [means]).max()
            equilibrium = density.sel(averager=method)
            yield claim(source, f"largest growth, {method}", peak, float(largest), peak_tolerance)
            yield claim(source, f"equilibrium, {method}", root, float(equilibrium), 0.5)

    transition = stt.production_curve(REMOVAL, means[means < 200]).transition.sel(averager="exact")
    yield Claim("Fig. 3B", "removal curves cross at", 143, float(abs(transition).idxmin()), 0.5)


def _equilibrium_effect_claims() -> Iterator[Claim]:
    effects = stt.equilibrium_effects(STREAM).sel(averager="exact")
    with_all_terms = float(effects.density.sel(term="all"))
    yield inferred("Fig. 4", "equilibrium with a, b and c", 335, with_all_terms, 0.5)
    for term, letter, sign in ((A, "a", "-"), (B, "b", "+"), (C, "c", "+")):
        computed = "+" if effects.effect.sel(term=term) > 0 else "-"
        equilibrium = float(effects.density.sel(term=term))
        yield inferred("Fig. 4", f"effect of {letter} alone (to {equilibrium:.1f})", sign, computed)

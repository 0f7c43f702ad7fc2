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
    inferred = partial(Claim, standing="inferred")
    found = stt.decompose(model.SHORT_TERM, model.ROCKS)
    exact, quadratic = (found.contribution.sel(averager=m) for m in ("exact", "quadratic"))
    regional = float(found.regional.sel(averager="exact"))
    mean_field = float(found.mean_field)
    yield inferred("Results", "mean-field rate", 2.37, mean_field, 0.005, basis="calibrated")
    yield Claim(
        "Results", "g'' at the mean", -1.87e-4, float(2 * found.nonlinearity.sel(term=A)), 5e-7
    )
    yield Claim(
        "Results",
        "f'' at the mean",
        -5.40e-6,
        float(-2 * found.nonlinearity.sel(term=B) / model.MEAN_GRAZERS),
        5e-9,
    )
    yield inferred(
        "Fig. 2", "b offsets a, %", 46, float(-100 * exact.sel(term=B) / exact.sel(term=A)), 0.5
    )
    yield Claim("Results", "term c", 0.295, float(exact.sel(term=C)), 5e-4, basis="calibrated")
    yield Claim(
        "Results",
        "quadratic c over exact c",
        3,
        float(quadratic.sel(term=C) / exact.sel(term=C)),
        1,
    )
    yield inferred("Results", "regional rate", 0.053, regional, 0.005)  # That of the 2.37.
    yield inferred("Results", "change in the rate, %", -98, 100 * (regional / mean_field - 1), 0.5)

    means = np.arange(100, 500, 0.25)
    for regional_model, source, claim, peaks, roots, digit in (
        (GROWTH, "Fig. 3A", Claim, (17.6, 12.0), (870, 592), 0.05),
        (WITHOUT_C, "Fig. 3C", inferred, (4.73, 3.85), (447, 327), 0.01),
    ):
        density = stt.equilibria(regional_model).density.isel(root=1)
        for method, peak, root in zip(("mean-field", "exact"), peaks, roots, strict=True):
            largest = regional_model.function(method)(0, [means]).max()
            yield claim(source, f"largest growth, {method}", peak, float(largest), digit)
            yield claim(
                source, f"equilibrium, {method}", root, float(density.sel(averager=method)), 0.5
            )
    gain = stt.production_curve(REMOVAL, means[:400]).transition.sel(averager="exact")
    yield Claim("Fig. 3B", "removal curves cross at", 143, float(abs(gain).idxmin()), 0.5)

    effects = stt.equilibrium_effects(STREAM).sel(averager="exact")
    yield inferred(
        "Fig. 4", "equilibrium with a, b and c", 335, float(effects.density.sel(term="all")), 0.5
    )
    for term, letter, sign in ((A, "a", "-"), (B, "b", "+"), (C, "c", "+")):
        computed = "+" if effects.effect.sel(term=term) > 0 else "-"
        moved = float(effects.density.sel(term=term))
        yield inferred("Fig. 4", f"effect of {letter} alone (to {moved:.1f})", sign, computed)

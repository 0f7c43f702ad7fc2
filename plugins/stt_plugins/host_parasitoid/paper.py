"""The CV² rule, found numerically."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

import stt_core as stt
from stt_plugins.host_parasitoid import model
from stt_registry.card import Claim


def _stability_along_cv(family: type[stt.Distribution], highest_cv: float) -> xr.Dataset:
    region = model.region(family("P", 20, cv=1))
    return stt.stability_sweep(region, "P_cv", np.linspace(0.1, highest_cv, 14))


def demo() -> dict[str, xr.Dataset]:
    two_kinds = stt.TwoPoint.between("P", 0.05 * 20, 1.95 * 20)
    fitness = stt.FormulaModel(
        "R*exp(-a*P)",
        parameters=model.NICHOLSON_BAILEY.parameters,
        variables={"P": model.NICHOLSON_BAILEY.variables["P"]},
    )
    return {
        "equilibria at CV² 2": stt.equilibria(model.region()),
        "trajectories at CV² 2": stt.trajectory(model.region(), 20),
        "the CV rule, gamma": _stability_along_cv(stt.Gamma, 1.6),
        "the CV rule, lognormal": _stability_along_cv(stt.Lognormal, 4),
        "two kinds of patch, at 5% and 195% of the mean": stt.equilibria(model.region(two_kinds)),
        "host fitness along mean parasitoid density": stt.decompose(
            fitness, stt.TwoPoint("P", np.linspace(0, 60, 13), cv=0.95), methods="exact"
        ),
        "hosts correlated with parasitoids": stt.fitness_view(
            model.NICHOLSON_BAILEY, model.patches(correlation=0.4), density="N"
        ),
    }


def claims() -> Iterator[Claim]:
    claim = partial(Claim, standing="illustrative")
    threshold = _stability_along_cv(stt.Gamma, 1.6).threshold.sel(averager="exact").isel(change=0)
    yield claim("Box 1", "CV² at which gamma variation stabilises", 1, float(threshold**2), 1e-5)
    # May's equilibrium follows from eq. 6.B1.3, and the eigenvalues from its Jacobian.
    for cv2, hosts, parasitoids, modulus in (
        (0, 27.7259, 13.8629, 1.17741),
        (0.5, 33.1371, 16.5685, 1.08239),
        (1, 40, 20, 1),
        (2, 60, 30, 0.86603),
    ):
        region = model.region(stt.Gamma("P", 20, cv=cv2**0.5))
        equilibrium = stt.equilibria(region).sel(method="exact", root=1)
        host_density, parasitoid_density = equilibrium.density.values
        eigenvalue = float(equilibrium.eigenvalue)
        yield claim("eq. 6.B1.3", f"N* at CV² {cv2}", hosts, float(host_density), 5e-5)
        yield claim("eq. 6.B1.3", f"P* at CV² {cv2}", parasitoids, float(parasitoid_density), 5e-5)
        yield claim("eq. 6.B1.3", f"eigenvalue modulus at CV² {cv2}", modulus, eigenvalue, 5e-6)
    view = stt.fitness_view(
        model.NICHOLSON_BAILEY, model.patches(0.4), density="N", methods="quadratic"
    )
    # The bracket is 1 + a² Var(P)/2 - a Cov(N,P)/mean N.
    bracket = 1 + 0.05**2 * 1800 / 2 - 0.05 * (0.4 * 30 * 1800**0.5) / 60
    expected = float(2 * np.exp(-0.05 * 30) * bracket)
    yield claim("eq. 6.B1.9", "fitness of correlated hosts", expected, view.regional.item(), 1e-9)

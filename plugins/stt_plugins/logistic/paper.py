"""The regional logistic (eqs 6.11-6.13)."""

from collections.abc import Iterator
from functools import partial

import xarray as xr

import stt_core as stt
from stt_plugins.logistic.model import LOGISTIC, PATCHES
from stt_registry.card import Claim

REGION = stt.RegionalModel(LOGISTIC, PATCHES)


def demo() -> dict[str, xr.Dataset]:
    return {
        "the regional capacity": stt.equilibria(REGION),
        "the fitness view": stt.fitness_view(LOGISTIC, PATCHES),
        "trajectories": stt.trajectory(REGION, 25, initial={"N": 5}),
    }


def claims() -> Iterator[Claim]:
    claim = partial(Claim, standing="illustrative", tolerance=1e-9)
    transition = stt.decompose(LOGISTIC, PATCHES).transition.sel(averager="exact")
    yield claim("eq. 6.11", "transition, -(r/K) Var(N)", -0.5 / 100 * 30**2, float(transition))
    capacity = stt.equilibria(REGION).density.sel(averager="exact", root=1)
    yield claim("eq. 6.13", "regional capacity, K/(1 + Var(U))", 100 / 1.25, float(capacity))
    view = stt.fitness_view(LOGISTIC, PATCHES).sel(averager="exact")
    share = view.contribution.sel(term="fitness-density covariance") / view.transition
    yield claim("eq. 6.12", "share that is fitness-density covariance", 1, float(share))

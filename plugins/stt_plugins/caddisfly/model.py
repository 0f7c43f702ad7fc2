"""The local models (Table 1; eqs 15-16) and the stream that they live in."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import xarray as xr

import stt_core as stt

CITATION = (
    "Melbourne, B. A. & Chesson, P. (2005). Scaling up population dynamics: integrating theory "
    "and data. Oecologia 145:179-187."
)

published = partial(stt.Parameter, standing="published", lower=0)
survival = partial(
    published, units="1", description="larval survival at low density", start="response/L"
)
competition = partial(
    published, units="area per larva", description="larval competition", start="1/L"
)
LARVAE = {"L": stt.Variable("larvae per unit area", "larval density", role="density")}
emergence = partial(
    stt.FormulaModel, variables=LARVAE, units="adults per unit area", citations=CITATION
)

# The estimates of Table 2. Eq. 20 calls the terms Ta and Tb when S varies too.
RICKER = emergence(
    {"emergence": "S*L*exp(-a*L)"},
    parameters={"S": survival(0.669), "a": competition(0.0345)},
    labels={"emergence:Var(L)": "Ta", "emergence:Cov(S,L)": "Tb"},
)
CANDIDATES = {
    "ricker": RICKER,
    "beverton-holt": emergence(
        {"emergence": "S*L/(1 + c*L)"}, parameters={"S": survival(1.033), "c": competition(0.1187)}
    ),
    "linear": emergence({"emergence": "S*L"}, parameters={"S": survival(0.306)}),
}

# The values behind the paper's simulation. Its R is S × SaSe × f.
LIFE_CYCLE = stt.FormulaModel(
    {"recruitment": "f*SaSe*S*L*exp(-a*L)"},
    parameters={
        "f": published(25, "eggs per adult", "fecundity"),
        "SaSe": published(0.15, "1", "adult survival times egg survival", upper=1),
        "S": survival(0.7),
        "a": competition(0.036),
    },
    variables=LARVAE,
    time="discrete",
    states="L",
    units="larvae per unit area",
    citations=CITATION,
)

# The moments are published (Table 3); the gamma shape is inferred from the paper's simulation.
OBSERVED = stt.Gamma("L", mean=22.66, variance=181.431)
# The shape is inferred from the simulation's mean and variance: 22.53² / 170.4 = 2.98.
RIFFLES = stt.Gamma("L", mean=22.53, shape=3)


def stream() -> stt.RegionalModel:
    """The whole life cycle, with adults settling by each riffle's attractiveness."""
    return stt.RegionalModel(LIFE_CYCLE, RIFFLES)


def simulate(
    *, area: float = 1000.0, parameters: Mapping[str, Any] | None = None, **options: Any
) -> xr.Dataset:
    """1,000 riffles, among which whole adults disperse. The riffle ``area`` is illustrative."""
    model = LIFE_CYCLE.with_parameters(parameters or {})
    settings: dict[str, Any] = {"patches": 1000, "steps": 30, "initial": {"L": 5.0}, **options}
    # What moves is an adult with its whole clutch, so individuals are counted in clutches.
    clutch_size = model.values["f"] or 1
    return stt.simulate(model, RIFFLES, area=area / clutch_size, **settings)

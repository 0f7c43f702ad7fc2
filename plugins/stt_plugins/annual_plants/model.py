"""The field model of yield (eq. 13.11), and the seed-bank community (Table 1 of the theory)."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import combinations
from typing import Any

import xarray as xr

import stt_core as stt

FIELD = (
    "Melbourne, B. A., Sears, A. L. W., Donahue, M. J. & Chesson, P. (2005). Applying scale "
    "transition theory to metacommunities in the field. In Holyoak, Leibold & Holt (eds), "
    "Metacommunities, 307-330."
)

YIELD = stt.FormulaModel(
    {"yield": "exp(E - C)"},
    variables={
        "E": stt.Variable("log yield", "response to the environment", role="environment"),
        "C": stt.Variable("log yield", "response to competition", role="competition"),
    },
    units="yield per plant",
    labels={"yield:Var(E)": "a", "yield:Var(C)": "b", "yield:Cov(E,C)": "c"},
    citations=FIELD,
)
BLOCKS = stt.Joint(
    [stt.Normal("E", 3, variance=0.5), stt.Normal("C", 0.5, variance=0.25)], {"E,C": 0.25}
)

_MEANINGS = {
    "s": ("1", "survival of seed that does not germinate"),
    "G": ("1", "germination fraction"),
    "V": ("1", "seedling survival and vigour"),
    "Y": ("seeds per plant", "yield without competition"),
    "U": ("1", "fraction of new seed that reaches the seed bank"),
    "a": ("patch per seedling", "competitive effect"),
}
_FRACTIONS = ("s", "G", "U")


def community(
    *,
    varying: str = "V",
    redraw: bool = False,
    retention: float = 0.0,
    spread: float | None = None,
    correlation: float = 0.0,
    advantage: float = 0.03,
    species: int = 2,
    s: float = 0.8,
    G: float = 0.5,
    V: float = 1.0,
    Y: float = 10.0,
    U: float | None = None,
    a: float = 0.1,
) -> stt.Community:
    """Species that differ only in where one part of the life cycle does well.

    varying      V, G, Y or U (V)
    redraw       true for variation in space and time; false for space only (false)
    retention    the fraction of new seed that stays in its patch (0)
    spread       the s.d. of log V or log Y (0.3), or of logit G or logit U (0.6)
    correlation  between species' environments (0)
    advantage    of each species over the next, on the scale of the spread (0.03)
    species      how many (2)
    s, G, V, Y, U, a   the life history (0.8, 0.5, 1, 10, 1, 0.1; U is 0.8 if it varies)
    """
    if U is None:
        U = 0.8 if varying == "U" else 1.0
    values = {"s": s, "G": G, "V": V, "Y": Y, "U": U, "a": a}
    if (
        varying not in ("V", "G", "Y", "U")
        or species not in range(2, 13)
        or redraw not in (True, False)
    ):
        raise stt.InputError(
            "varying is V, G, Y or U; species is from 2 to 12; redraw is true or false."
        )
    shared = {name: _parameter(name, value) for name, value in values.items() if name != varying}
    numbers = range(1, int(species) + 1)
    # Only the part of the life cycle that varies differs among the species.
    Gi, Vi, Yi, Ui = (f"{name}[i]" if name == varying else name for name in "GVYU")
    fitness = {"seed bank": f"s*(1 - {Gi})", "new seed": f"{Ui}*{Vi}*{Yi}*{Gi}/C"}
    crowding = f"1 + sum(i, a*{Vi}*{Gi}*N[i])"
    indexed = partial(stt.FormulaModel, index={"i": numbers}, brackets=False)  # N[i] is N1, N2...
    responses = [
        _response(f"{varying}{j}", values[varying], -advantage * (j - 1), spread) for j in numbers
    ]
    correlations = {}
    if correlation:
        for first, second in combinations(responses, 2):
            correlations[first.name, second.name] = correlation
    return stt.Community(
        species={
            f"species {j}": stt.Species(
                f"N{j}",
                f"{varying}{j}",
                "C",
                retention=retention,
                sedentary=("seed bank",),
                initial=50,
            )
            for j in numbers
        },
        fitness=indexed(
            {"species [i]": fitness},
            parameters={name: shared[name] for name in shared if name != "a"},
            name="annual-plants",
        ),
        competition=indexed(
            {"C": {"crowding": crowding}},
            parameters={name: shared[name] for name in shared if name in ("a", "V", "G")},
        ),
        environment=stt.Joint(responses, correlations=correlations),
        redraw=redraw,
    )


def _parameter(name: str, value: float) -> stt.Parameter:
    """Give a value of the life history its units, its meaning and its bounds."""
    units, meaning = _MEANINGS[name]
    upper = 1 if name in _FRACTIONS else math.inf
    return stt.Parameter(value, units, meaning, standing="illustrative", lower=0, upper=upper)


def _response(name: str, typical: float, shift: float, spread: float | None) -> stt.Distribution:
    """Lognormal with mean ``typical``; or, for a fraction, logit-normal with that median."""
    from scipy.stats import johnsonsb

    if spread is not None and not spread > 0:
        raise stt.InputError("The spread must be above 0.")
    if name[0] in "VY":
        return stt.Lognormal(name, typical * math.exp(shift), log_variance=(spread or 0.3) ** 2)
    if not 0 < typical < 1:
        raise stt.InputError(f"For {name[0]} to vary, its value must lie between 0 and 1.")
    sd = spread or 0.6
    mean_logit = math.log(typical / (1 - typical)) + shift
    return stt.from_scipy(name, johnsonsb(-mean_logit / sd, 1 / sd))


def simulate(
    *,
    parameters: Mapping[str, Any] | None = None,
    retention: float = 0.0,
    redraw: bool = False,
    patches: int = 10_000,
    steps: int = 300,
    seed: int = 0,
) -> xr.Dataset:
    """All the species together. ``parameters`` are the settings of ``community``."""
    settings: dict[str, Any] = {"retention": retention, "redraw": redraw, **(parameters or {})}
    return stt.compete(community(**settings), patches=patches, steps=steps, seed=seed)

"""Illustrative forms for eq. 13.7, with the biology that the source describes."""

from functools import partial

import attrs

import stt_core as stt

CITATION = (
    "Melbourne, B. A., Sears, A. L. W., Donahue, M. J. & Chesson, P. (2005). Applying scale "
    "transition theory to metacommunities in the field. In Holyoak, Leibold & Holt (eds), "
    "Metacommunities, 307-330."
)

illustrative = partial(stt.Parameter, standing="illustrative", lower=0)

SETTLERS = "L*N/(H + N)"  # Gregarious settlement, which saturates.
COMPETITION = "exp(-c*N)"  # Of adults on settlers.
# Predators add up. Their attack rate falls with adults per settler, which is (H + N)/L.
PREDATION = "(1 - alpha*P/(1 + q*(H + N)/L))"
PROCESSES = {
    "growth": "N*(exp(r*(1 - N/K)) - 1)",
    "recruitment": f"{PREDATION}*{SETTLERS}*{COMPETITION}",
}

CHANGE = stt.FormulaModel(
    PROCESSES,
    parameters={
        "r": illustrative(0.565, "1", "adult growth at low density"),
        "K": illustrative(80.7, "g per rock", "biomass at which adults stop growing"),
        "H": illustrative(30, "g per rock", "adult biomass for half of full settlement"),
        "c": illustrative(0.003, "rock per g", "competition of adults on settlers"),
        "alpha": illustrative(0.15, "rock per g", "attack rate on unprotected settlers"),
        "q": illustrative(0.002, "1", "protection by adults"),
    },
    variables={
        "N": stt.Variable("g per rock", "adult biomass", role="density"),
        "P": stt.Variable("g per rock", "predator biomass", role="density"),
        "L": stt.Variable("g per rock", "larval supply", role="environment"),
    },
    standing="illustrative",
    units="g per rock per year",
    labels={
        "growth:Var(N)": "a",
        "recruitment:Var(N)": "b",
        "recruitment:Var(P)": "c",
        "recruitment:Var(L)": "d",
        "recruitment:Cov(N,P)": "e",
        "recruitment:Cov(N,L)": "f",
        "recruitment:Cov(P,L)": "g",
    },
    citations=CITATION,
)
NEXT_YEAR = attrs.evolve(
    CHANGE,
    formulas={"standing stock": "N", **PROCESSES},
    time="discrete",
    states="N",
    units="g per rock",
)

COAST = stt.Nested(
    {"N": 50, "P": 2, "L": 0.5},
    {
        "site": {"N": 500, "P": 1.44, "L": 0.16, "N,P": -5, "N,L": 4.6, "P,L": 0.17},
        "rock": {"N": 1000},
    },
    distribution={"N": stt.Gamma, "P": stt.Lognormal, "L": stt.Lognormal},
)


def coast() -> stt.RegionalModel:
    """Adults from year to year, with predators and larval supply as observed."""
    return stt.RegionalModel(NEXT_YEAR, COAST)

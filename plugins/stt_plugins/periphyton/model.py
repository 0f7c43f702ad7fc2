"""The rock-scale models (Table 1; eqs 1-2) and the variation among rocks."""

from functools import partial

import stt_core as stt

CITATION = (
    "Melbourne, B. A. & Chesson, P. (2006). The scale transition: scaling up population dynamics "
    "with field data. Ecology 87:1478-1488."
)

VARIABLES = {
    "R": stt.Variable("µg/cm²", "periphyton density", role="density"),
    "C": stt.Variable("µg/cm²", "grazer density", role="density"),
}
published = partial(stt.Parameter, standing="published", lower=0)
unfitted = partial(stt.Parameter, None, lower=0)
illustrative = partial(stt.Parameter, standing="illustrative", lower=0)
r = published(0.0811, "1/d", "growth rate at low density", start=0.05)
K = published(869.6, "µg/cm²", "carrying capacity", start="2*response")
b = published(1.15e-5, "cm⁴/µg²/d", "rise in attack rate with density", start="0.02/(R*C)")
h = published(1.060, "d", "handling time", start="10*C/R")
attack = unfitted("cm²/µg/d", "attack rate", start="0.02/C")

LOGISTIC = "r*R*(1 - R/K)"
TYPE_III = "b*R^2/(1 + b*h*R^2)"


def _rate(processes: dict[str, str], **parameters: stt.Parameter) -> stt.FormulaModel:
    grazed = "grazing" in processes
    letters = {"growth:Var(R)": "a", "grazing:Var(R)": "b", "grazing:Cov(R,C)": "c"}
    return stt.FormulaModel(
        processes,
        parameters=parameters,
        variables=VARIABLES if grazed else {"R": VARIABLES["R"]},
        time="continuous",
        states="R",
        units="µg/cm²/d",
        labels=letters,
        citations=CITATION,
    )


# Only the best form of each kind has published estimates.
GROWTH = {
    "logistic": _rate({"growth": LOGISTIC}, r=r, K=K),
    "resource-gradient": _rate(
        {"growth": "P0/rho*(1 - exp(-rho*R)) - m*R"},
        P0=unfitted("1/d", "photosynthesis at the surface", start=0.1),
        rho=unfitted("cm²/µg", "decline in photosynthesis with depth", start="1/R"),
        m=unfitted("1/d", "loss to respiration", start=0.03),
    ),
    "exponential": _rate(
        {"growth": "r*R"}, r=stt.Parameter(None, "1/d", "growth rate", start=0.02)
    ),
    "constant": _rate(
        {"growth": "alpha"}, alpha=unfitted("µg/cm²/d", "accumulation rate", start="0.02*R")
    ),
}
REMOVAL = {
    "type-2": _rate(
        {"grazing": "-a*R/(1 + a*h*R)*C"},
        a=attack,
        h=unfitted("d", "handling time", start="10*C/R"),
    ),
    "type-3": _rate({"grazing": f"-{TYPE_III}*C"}, b=b, h=h),
    "linear": _rate({"grazing": "-a*R*C"}, a=attack),
    "saturated": _rate(
        {"grazing": "-c*C"}, c=unfitted("1/d", "constant removal rate", start="0.002*R/C")
    ),
}

# Over a few weeks, grazers move but neither breed nor die.
SHORT_TERM = _rate({"growth": LOGISTIC, "grazing": f"-{TYPE_III}*C"}, r=r, K=K, b=b, h=h)

WITH_GRAZERS = stt.FormulaModel(
    {
        "R": {"growth": LOGISTIC, "grazing": f"-{TYPE_III}*C"},
        "C": {"feeding": f"c*{TYPE_III}*C", "mortality": "-m*C"},
    },
    parameters={
        **SHORT_TERM.parameters,
        "c": illustrative(0.1, "1", "conversion efficiency"),
        "m": illustrative(0.045, "1/d", "grazer mortality"),
    },
    variables=VARIABLES,
    time="continuous",
    units="µg/cm²/d",
    labels=SHORT_TERM.labels,
    citations=CITATION,
)

LOG_VARIANCES = {"site": 0.1006, "plot": 0.1360, "rock": 0.1483}
PERIPHYTON = stt.Lognormal("R", mean=333.5, log_variance=0.385)
# The mean is inferred from the mean-field rate of 2.37, and the s.d. from Corr(R,C) = -0.18. The
# model is linear in C and term c is measured, so the lognormal shape changes no term.
MEAN_GRAZERS = 26.346
GRAZERS = stt.Lognormal("C", mean=MEAN_GRAZERS, sd=18.9)
ROCKS = stt.Joint(
    [PERIPHYTON, GRAZERS],
    {("R", "C"): -776},
    measured=[stt.MeasuredCovariance(TYPE_III, "C", -0.295)],
)

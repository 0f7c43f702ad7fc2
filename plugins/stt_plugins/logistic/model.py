"""The discrete logistic (eq. 6.11)."""

from functools import partial

import stt_core as stt

CITATION = (
    "Chesson, P., Donahue, M. J., Melbourne, B. A. & Sears, A. L. W. (2005). Scale transition "
    "theory for understanding mechanisms in metacommunities. In Holyoak, Leibold & Holt (eds), "
    "Metacommunities, 279-306."
)

illustrative = partial(stt.Parameter, standing="illustrative", lower=0)

LOGISTIC = stt.FormulaModel(
    {"growth": "N*(1 + r*(1 - N/K))"},
    parameters={
        "r": illustrative(0.5, "1", "growth at low density", start=0.5),
        "K": illustrative(100, "per patch", "carrying capacity", start="N"),
    },
    variables={"N": stt.Variable("per patch", "density", role="density")},
    time="discrete",
    states="N",
    units="per patch",
    citations=CITATION,
)

# Two kinds of patch, as in Figure 2. With a long tail, the fullest patches would go below 0.
PATCHES = stt.TwoPoint("N", mean=60, cv=0.5)

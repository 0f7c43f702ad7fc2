"""The Nicholson-Bailey model (Box 1), and the risk of parasitism in the field."""

from functools import partial

import stt_core as stt

CITATION = (
    "Chesson, P., Donahue, M. J., Melbourne, B. A. & Sears, A. L. W. (2005). Scale transition "
    "theory for understanding mechanisms in metacommunities. In Holyoak, Leibold & Holt (eds), "
    "Metacommunities, 279-306."
)

illustrative = partial(stt.Parameter, standing="illustrative", lower=0)

NICHOLSON_BAILEY = stt.FormulaModel(
    {"N": {"escape": "R*N*exp(-a*P)"}, "P": {"parasitism": "N*(1 - exp(-a*P))"}},
    parameters={
        "R": illustrative(2, "1", "fitness of a host that escapes"),
        "a": illustrative(0.05, "patch per parasitoid", "area of discovery"),
    },
    variables={
        "N": stt.Variable("per patch", "host density", role="density"),
        "P": stt.Variable("per patch", "parasitoid density", role="density"),
    },
    time="discrete",
    units="per patch",
    citations=CITATION,
)

RISK = {"risk": stt.Variable("1", "attacks per host, which is a × P", role="density")}
PARASITISM = stt.FormulaModel(
    {"parasitism": "1 - exp(-risk)"}, variables=RISK, units="fraction of hosts", citations=CITATION
)


def patches(correlation: float) -> stt.Joint:
    """Hosts with a CV of 0.5, and parasitoids with a CV² of 2."""
    densities = [stt.Gamma("N", 60, cv=0.5), stt.Gamma("P", 30, shape=0.5)]
    return stt.Joint(densities, correlations={("N", "P"): correlation})


def region(parasitoids: stt.SpatialVariation | None = None) -> stt.RegionalModel:
    """Hosts that are independent of parasitoids act as if evenly spread, so only P varies."""
    start = {"N": illustrative(45, "per patch", "starting host density")}
    return stt.RegionalModel(
        NICHOLSON_BAILEY.with_parameters(start), parasitoids or stt.Gamma("P", 20, cv=2**0.5)
    )


def risk_estimator(hosts: str, parasitised: str) -> stt.LatentVariation:
    """The mean and CV² of a gamma-distributed risk, from two columns of counts per patch."""
    counts = stt.FormulaModel("n*(1 - exp(-risk))", variables=RISK, citations=CITATION)
    return stt.LatentVariation(counts, parasitised, "risk", trials=hosts, columns={"n": hosts})

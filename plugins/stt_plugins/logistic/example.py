"""Two censuses of 60 patches, simulated."""

import pandas as pd

import stt_core as stt
from stt_plugins.logistic import model

STUDY = """\
format = 1
title = "Logistic growth, from patches to the region"

[model]
name = "logistic"

[data.census]
file = "census.csv"  # One row for each patch. Put your own table here.

[[fit]]
response = "next_density"
columns = { N = "density" }
error = "lognormal"

[[variation]]
columns = { N = "density" }

[averaging]
intervals = 2000
seed = 1
"""


def tables() -> dict[str, pd.DataFrame]:
    """The second census has an error of log variance 0.005."""
    spread = stt.Gamma("N", mean=60, cv=0.4)
    region = stt.simulate(model.LOGISTIC, spread, patches=500, steps=1, keep_patches=True, seed=1)
    columns = {"density": "N", "next_density": "next N"}
    census = stt.sample_patches(
        region, {"patch": 60}, columns, error={"next_density": 0.005}, seed=1
    )
    return {"census.csv": census}

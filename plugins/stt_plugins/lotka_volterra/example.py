"""A survey of two species in 60 patches, simulated."""

import pandas as pd

import stt_core as stt
from stt_plugins.lotka_volterra import model

STUDY = """\
format = 1
title = "Competition, from patches to the region"

[model]
name = "lotka-volterra"
# To use your own values: parameters = { r1 = 1, r2 = 1, a11 = 0.01, a12 = 0.012, ... }

[data.survey]
file = "survey.csv"  # One row for each sample. Put your own table here.

[[variation]]
columns = { N1 = "first", N2 = "second" }
nest = "patch"
acts_at = "patch"

[averaging]
intervals = 2000
seed = 1
"""


def tables() -> dict[str, pd.DataFrame]:
    """Two samples of each patch, with errors of log variance 0.02."""
    region = stt.simulate(model.TWO_SPECIES, model.SEPARATED, steps=1, keep_patches=True, seed=1)
    columns = {"first": "N1", "second": "N2"}
    survey = stt.sample_patches(region, {"patch": 60}, columns, samples=2, error=0.02, seed=1)
    return {"survey.csv": survey}

"""Counts of hosts and of parasitised hosts in 150 patches, simulated with CV² = 2."""

import numpy as np
import pandas as pd

import stt_core as stt
from stt_plugins.host_parasitoid import model

STUDY = """\
format = 1
title = "Variation in the risk of parasitism"

[model]
name = "host-parasitoid/parasitism"

[data.counts]
file = "counts.csv"  # One row for each patch. Put your own table here.

[[variation]]
name = "risk"  # The interaction is stable if cv2 is above 1.
estimator = "parasitism-risk"
options = { hosts = "hosts", parasitised = "parasitised" }

[averaging]
methods = ["quadratic", "exact"]
intervals = 200  # Use 2000 for a paper.
seed = 1
"""


def tables() -> dict[str, pd.DataFrame]:
    """A fifth of each patch's hosts are collected, and reared."""
    local = model.NICHOLSON_BAILEY
    region = stt.simulate(
        local, model.patches(0.0), patches=5000, steps=1, keep_patches=True, seed=1
    )
    survey = stt.sample_patches(region, {"patch": 150}, {"N": "N", "attacked": "next P"}, seed=1)
    generator = np.random.default_rng(1)
    hosts = generator.poisson(survey.N / 5)
    parasitised = generator.binomial(hosts, (survey.attacked / survey.N).clip(0, 1))
    return {"counts.csv": survey[["patch"]].assign(hosts=hosts, parasitised=parasitised)}

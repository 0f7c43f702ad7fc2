"""The paper's survey, simulated: 40 riffles with 2 samples each."""

import pandas as pd

import stt_core as stt
from stt_plugins.caddisfly import model

STUDY = """\
format = 1
title = "Caddisfly emergence, from riffles to the stream"

[model]
name = "caddisfly"  # Ranks its candidates: Ricker, Beverton-Holt and linear.
time = "discrete"
state = "L"

[data.survey]
file = "survey.csv"  # One row for each sample. Put your own table here.

[[fit]]
response = "adults"
columns = { L = "larvae" }
replicates = "riffle"  # A riffle's samples are averaged.
error = "lognormal"

[[variation]]
columns = { L = "larvae" }
nest = "riffle"
method = "anova"
acts_at = "riffle"  # Differences among a riffle's samples are sampling error.
distribution = "empirical"

[dynamics]
multiplier = 3.75  # Next year's larvae for each adult: 25 eggs, and survival of 0.15.

[averaging]
intervals = 2000
seed = 1
"""


def tables() -> dict[str, pd.DataFrame]:
    """Sample the simulated stream in year 15, with errors of log variance 0.02."""
    stream = model.simulate(steps=16, keep_patches=True, seed=1)
    columns = {"larvae": "L", "adults": "next L"}
    survey = stt.sample_patches(stream, {"riffle": 40}, columns, samples=2, error=0.02, seed=1)
    values = model.LIFE_CYCLE.values
    larvae_per_adult = values["f"] * values["SaSe"]
    return {"survey.csv": survey.assign(adults=survey.adults / larvae_per_adult)}

"""The source's ragged survey, simulated: 14 sites of 40 rocks, with larval supply at 8 sites."""

import pandas as pd

import stt_core as stt
from stt_plugins.crab import model

STUDY = """\
format = 1
title = "Porcelain crabs, from rocks to the coast (illustrative)"

[model]
name = "crab"  # Its equations are illustrative. For your own, write formula = { ... } instead.

[data.survey]
file = "survey.csv"  # One row for each rock. Leave a value empty where it was not measured.

[[variation]]
columns = { N = "adults", P = "predators", L = "supply" }
nest = "site"
acts_at = "residual"  # Each row is a rock, and crabs compete under each rock.

[averaging]
intervals = 2000
seed = 1
"""


def tables() -> dict[str, pd.DataFrame]:
    """Predators and supply have one value for each site."""
    layout = {"site": 200, "rock": 100}
    coast = stt.simulate(
        model.NEXT_YEAR, model.COAST, patches=layout, steps=1, keep_patches=True, seed=1
    )
    columns = {"adults": "N", "predators": "P", "supply": "L"}
    survey = stt.sample_patches(coast, {"site": 14, "rock": 40}, columns, seed=1)
    return {"survey.csv": survey.assign(supply=survey.supply.where(survey.site <= 8))}

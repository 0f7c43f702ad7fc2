"""The paper's grazer-exclusion experiment, simulated from its estimates."""

import numpy as np
import pandas as pd

import stt_core as stt
from stt_plugins.periphyton import model

STUDY = """\
format = 1
title = "Periphyton growth, from rocks to the stream"

[data.experiment]
file = "experiment.csv"  # One row for each sample. Put your own table here.
units = "site"

[[fit]]
name = "growth"
where = { grazers = "excluded" }
models = ["periphyton/logistic"]  # The form that the paper chose; stt show lists the others.
bounds = { r = [0, 0.2] }  # After 25 days, any faster growth would look the same.
response = "final"
initial = "initial"
duration = 25
replicates = "site/plot/rock"
error = "gamma"  # The model gives the mean; with lognormal errors it gives the median.
calibrate = { variable = "R", error = "multiplicative" }  # SIMEX leaves too much of this error.

[[fit]]
name = "removal"
where = { grazers = "present" }
staged = true  # Growth stays as fitted above.
models = ["periphyton/type-3"]
bounds = { b = [0, 1e-4] }
response = "final"
initial = "initial"
duration = 25
columns = { C = "grazer_density" }
replicates = "site/plot/rock"
error = "gamma"
calibrate = { variable = "R", error = "multiplicative" }

[[variation]]
columns = { R = "initial", C = "grazer_density" }
nest = "site/plot/rock"
transform = { R = "log", C = "sqrt" }
acts_at = "rock"  # Differences among a rock's samples are sampling error.
distribution = "lognormal"
measured = [["grazing", "C"]]  # Term c comes from the rocks themselves.

[dynamics]  # Grazers stay as observed.

[averaging]
intervals = 1000
seed = 1
"""

# The paper's 20 sites and 80 rocks. A second sample of each rock shows the sampling error.
LAYOUT = {"site": 20, "plot": 2, "rock": 2}
SAMPLING_ERROR = 0.2944  # The log variance of the paper's appendix D.


def tables() -> dict[str, pd.DataFrame]:
    """The same rocks for 25 days with and without grazers; each plot keeps one rock of each."""
    variance = float(model.PERIPHYTON.covariance_of("R", "R"))
    shares = np.array(list(model.LOG_VARIANCES.values())) / sum(model.LOG_VARIANCES.values())
    totals = {"R": variance, "C": 18.9**2, "R,C": -776.0}
    levels = {}
    for level, share in zip(model.LOG_VARIANCES, shares, strict=True):
        levels[level] = {moment: share * total for moment, total in totals.items()}
    rocks = stt.Nested({"R": 333.5, "C": model.MEAN_GRAZERS}, levels, distribution=stt.Lognormal)
    columns = {"initial": "R", "final": "next R", "grazer_density": "C"}
    errors = {"initial": SAMPLING_ERROR, "final": SAMPLING_ERROR}

    def treated(**parameters: float) -> pd.DataFrame:
        local = model.SHORT_TERM.with_parameters(parameters)
        run = stt.simulate(
            local,
            rocks,
            patches=LAYOUT,
            steps=1,
            time_step=25,
            terms=False,
            keep_patches=True,
            seed=1,
        )
        return stt.sample_patches(run, LAYOUT, columns, samples=2, error=errors, seed=1)

    excluded = treated(b=0).assign(grazer_density=np.nan, grazers="excluded")
    present = treated().assign(grazers="present")
    both = pd.concat([excluded[excluded.rock == 1], present[present.rock == 2]])
    return {"experiment.csv": both.sort_index()}

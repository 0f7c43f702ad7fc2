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
units = "stream/reach/site"  # Two streams are too few to resample.

[[fit]]
name = "growth"
where = { grazers = "excluded" }
models = [
  "periphyton/logistic", "periphyton/resource-gradient",
  "periphyton/exponential", "periphyton/constant",
]
response = "final"
initial = "initial"
duration = 25
replicates = "stream/reach/site/plot/rock"
error = "lognormal"
simex = { variable = "R", error = "multiplicative" }

[[fit]]
name = "removal"
where = { grazers = "present" }
staged = true  # Growth stays as fitted above.
models = ["periphyton/type-2", "periphyton/type-3", "periphyton/linear", "periphyton/saturated"]
response = "final"
initial = "initial"
duration = 25
columns = { C = "grazer_density" }
replicates = "stream/reach/site/plot/rock"
error = "lognormal"
simex = { variable = "R", error = "multiplicative" }

[[variation]]
columns = { R = "initial", C = "grazer_density" }
nest = "stream/reach/site/plot/rock"
transform = { R = "log", C = "sqrt" }
acts_at = "rock"  # Differences among a rock's samples are sampling error.
distribution = "lognormal"
measured = [["grazing", "C"]]  # Term c comes from the rocks themselves.

[averaging]
intervals = 200  # Use 2000 for a paper.
seed = 1
"""

# Larger than the paper's 20 sites, and with 8 samples of each rock in place of one.
LAYOUT = {"stream": 2, "reach": 3, "site": 5, "plot": 2, "rock": 2}
SAMPLING_ERROR = 0.2944  # The log variance of the paper's appendix D.


def tables() -> dict[str, pd.DataFrame]:
    """The same rocks for 25 days with and without grazers; each plot keeps one rock of each."""
    variance = float(model.PERIPHYTON.covariance_of("R", "R"))
    shares = np.array(list(model.LOG_VARIANCES.values())) / sum(model.LOG_VARIANCES.values())
    parts = {"R": variance, "C": 18.9**2, "R,C": -776.0}
    levels = {
        level: {key: share * total for key, total in parts.items()}
        for level, share in zip(model.LOG_VARIANCES, shares, strict=True)
    }
    rocks = stt.Nested({"R": 333.5, "C": model.MEAN_GRAZERS}, levels, distribution=stt.Lognormal)
    columns = {"initial": "R", "final": "next R", "grazer_density": "C"}
    errors = {"initial": SAMPLING_ERROR, "final": SAMPLING_ERROR}

    def treated(**parameters: float) -> pd.DataFrame:
        local = model.SHORT_TERM.with_parameters(parameters)
        run = stt.simulate(
            local, rocks, patches=LAYOUT, steps=1, time_step=25, keep_patches=True, seed=1
        )
        return stt.sample_patches(run, LAYOUT, columns, samples=8, error=errors, seed=1)

    excluded = treated(b=0).assign(grazer_density=np.nan, grazers="excluded")
    present = treated().assign(grazers="present")
    both = pd.concat([excluded[excluded.rock == 1], present[present.rock == 2]])
    return {"experiment.csv": both.sort_index()}

"""A neighbour-removal experiment in ten blocks, simulated to have the source's pattern."""

import numpy as np
import pandas as pd

STUDY = """\
format = 1
title = "Environment and competition in a neighbour-removal experiment"

[data.plants]
file = "plants.csv"  # One row for each plant. Put your own table here.

[[estimate]]
estimator = "removal"

[estimate.options]
response = "inflorescences"
block = "block"
species = "species"
treatment = "neighbours"
removal = "removed"  # Plants with any other label are controls.
# If some yields are 0, add: zeros = "drop", or zeros = "offset" and offset = 0.5
seed = 1
"""

# Illustrative: mean E, mean C, and the slope of C on E. The common species has covariance and no
# mean competition, as the source found for Erodium; the rare one the reverse, as for Phacelia.
SPECIES = {"common": (3.0, 0.0, 0.6), "rare": (2.5, 1.2, 0.0)}


def tables() -> dict[str, pd.DataFrame]:
    """Three plants of each species and treatment in a block."""
    generator = np.random.default_rng(1)
    rows = []
    for species, (mean_e, mean_c, slope) in SPECIES.items():
        for block in range(1, 11):
            e = generator.normal(0, 0.7)
            c = mean_c + slope * e + generator.normal(0, 0.15)
            for neighbours, log_yield in (("removed", mean_e + e), ("present", mean_e + e - c)):
                for inflorescences in generator.lognormal(log_yield, 0.3, 3):
                    rows.append((species, block, neighbours, inflorescences))
    columns = ["species", "block", "neighbours", "inflorescences"]
    return {"plants.csv": pd.DataFrame(rows, columns=columns)}

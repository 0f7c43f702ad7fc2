"""The coverage of a comparison's intervals, on simulated surveys of a prey and its predator.

Usage: python benchmarks/comparison.py [SURVEYS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import stt_core as stt
import stt_registry

MEANS, LOG_VARIANCE, CORRELATION = np.array([20.0, 5.0]), 0.3, 0.5
MODEL = {
    "formula": {"births": "4*N/(1 + 0.05*N)", "eaten": "-0.08*N*P"},
    "time": "discrete",
    "state": "N",
    "roles": {"P": "density"},
}
COLUMNS = {"columns": {"N": "N", "P": "P"}}
LOGNORMAL = {"distribution": "lognormal", "transform": "log"}
DESIGNS = {
    "40 patches, measured": (40, 1, COLUMNS),
    "12 patches, measured": (12, 1, COLUMNS),
    "the same, named as lognormal": (12, 1, COLUMNS | LOGNORMAL),
    "8 sites, 4 Poisson counts in each": (8, 4, COLUMNS | {"nest": "site", "error": "poisson"}),
}
MEASURES = ("equilibrium_change", "share", "relative_size", "curvature_cv2", "curvature", "cv2")


def compared(variation: dict, table: pd.DataFrame | None = None) -> xr.Dataset:
    study = {"format": 1, "model": MODEL, "variation": [variation], "dynamics": {}}
    if table is not None:
        study["averaging"] = {"intervals": 500, "keep_draws": True}
    results = stt_registry.run_study(study, data=table, progress=False)
    found = stt.compare({"prey": results}).isel(system=0)
    return found.sel(mechanism=["variance in density", "covariance between species"])


def survey(generator: np.random.Generator, sites: int, counts: int) -> pd.DataFrame:
    covariance = LOG_VARIANCE * np.array([[1, CORRELATION], [CORRELATION, 1]])
    logs = generator.multivariate_normal(np.log(MEANS) - LOG_VARIANCE / 2, covariance, sites)
    values = np.exp(logs).repeat(counts, axis=0)
    table = pd.DataFrame(generator.poisson(values) if counts > 1 else values, columns=["N", "P"])
    return table.assign(site=np.arange(sites).repeat(counts))


def main(surveys: int) -> None:
    moments = {
        "means": dict(zip("NP", MEANS, strict=True)),
        "variances": dict(zip("NP", MEANS**2 * np.expm1(LOG_VARIANCE), strict=True)),
        "covariances": {"N,P": MEANS.prod() * np.expm1(CORRELATION * LOG_VARIANCE)},
    }
    truth, generator = compared(moments | {"distribution": "lognormal"}), np.random.default_rng(1)
    print("| Design | Bias of the change | Warned | " + " | ".join(MEASURES) + " |")
    for name, (sites, counts, variation) in DESIGNS.items():
        each = [compared(variation, survey(generator, sites, counts)) for _ in range(surveys)]
        found = xr.concat([one.drop_dims("term") for one in each], "survey", coords="all")
        cells = [name, f"{found.equilibrium_change.mean() / truth.equilibrium_change - 1:+.0%}"]
        cells.append(f"{np.mean([bool(one.attrs['warnings']) for one in each]):.0%}")
        for measure in MEASURES:
            low, high = found[f"{measure}_interval"].transpose("bound", ...).values
            is_covered = (low <= truth[measure].values) & (truth[measure].values <= high)
            cells.append(", ".join(f"{one:.0%}" for one in np.ravel(is_covered.mean(axis=0))))
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
    main(int(sys.argv[1]) if sys.argv[1:] else 200)

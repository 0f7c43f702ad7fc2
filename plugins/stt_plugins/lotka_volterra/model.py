"""Eq. 6.16 for any number of species, and its regional coefficients (eqs 6.19-6.20)."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

import stt_core as stt

CITATION = (
    "Chesson, P., Donahue, M. J., Melbourne, B. A. & Sears, A. L. W. (2005). Scale transition "
    "theory for understanding mechanisms in metacommunities. In Holyoak, Leibold & Holt (eds), "
    "Metacommunities, 279-306."
)


def _competition_from(resident: str) -> str:
    """Name the process by which one species acts on another, or on itself."""
    return f"competition from {resident}"


def competition_model(
    growth: Sequence[float], coefficients: Sequence[Sequence[float]], *, illustrative: bool = False
) -> stt.FormulaModel:
    """States N1, N2, ..., where ``coefficients[i][j]`` is the effect of species j on species i."""
    species = range(1, len(growth) + 1)
    if [len(row) for row in coefficients] != [len(growth)] * len(growth):
        raise stt.InputError(
            "Give a square matrix of coefficients, with a row for each growth rate."
        )
    formulas = {}
    parameters = {}

    def parameter(value: float, units: str, meaning: str) -> stt.Parameter:
        return stt.Parameter(
            value, units, meaning, standing="illustrative" if illustrative else None
        )

    for i, rate, row in zip(species, growth, coefficients, strict=True):
        formulas[f"N{i}"] = {"growth": f"r{i}*N{i}"}
        parameters[f"r{i}"] = parameter(rate, "1/time", f"growth rate of species {i}")
        for j, value in zip(species, row, strict=True):
            name = f"a{i}{j}" if len(species) < 10 else f"a{i}_{j}"
            formulas[f"N{i}"][_competition_from(f"N{j}")] = f"-r{i}*{name}*N{i}*N{j}"
            parameters[name] = parameter(
                value, "patch per individual", f"effect of species {j} on {i}"
            )
    return stt.FormulaModel(
        formulas,
        parameters=parameters,
        variables={
            f"N{i}": stt.Variable("per patch", f"density of species {i}", role="density")
            for i in species
        },
        time="continuous",
        units="per patch per time",
        citations=CITATION,
    )


def _is_mutually_invasible(coefficients: np.ndarray) -> bool:
    """Say whether every resident limits itself more than it limits each other species."""
    invades = np.diag(coefficients) > coefficients
    species_count = len(coefficients)
    return bool(invades.sum() == species_count * (species_count - 1))


def regional_coefficients(model: stt.LocalModel, variation: stt.SpatialVariation) -> xr.Dataset:
    """The local and regional effect of each resident on each species, and who can invade whom."""
    quadratic = stt.decompose(model, variation, methods="quadratic").sel(averager="quadratic")
    states = list(model.states)
    means = dict(model.values)
    means.update(zip(quadratic["variable"].values, quadratic["mean"].values, strict=True))
    local = np.zeros((len(states), len(states)))
    regional = np.zeros_like(local)
    residents = {_competition_from(state): state for state in states}
    for process in model.processes:
        if process.name not in residents:
            continue
        resident = residents[process.name]
        i = states.index(process.output)
        j = states.index(resident)
        contributions = quadratic.contribution.sel(output=process.output)
        terms = contributions[quadratic.process == process.name]
        # The process is -r_i α_ij N_i N_j, so dividing it by this leaves α_ij.
        scale = -means[f"r{i + 1}"] * means[process.output] * means[resident]
        local[i, j] = process(means) / scale
        regional[i, j] = local[i, j] + float(terms.sum()) / scale
    pair = ("species", "resident")
    dataset = xr.Dataset(
        {
            "local": (pair, local),
            "regional": (pair, regional),
            "invades_locally": (pair, np.diag(local) > local),
            "invades_regionally": (pair, np.diag(regional) > regional),
        },
        coords={"species": states, "resident": states},
    )
    in_patch = "every" if _is_mutually_invasible(local) else "not every"
    in_region = "every" if _is_mutually_invasible(regional) else "not every"
    dataset.attrs["finding"] = (
        f"In one patch, {in_patch} species can invade each other one. In the region, {in_region} "
        "species can."
    )
    return stt.make_result(
        "coefficients", dataset, model=model, inputs={"variation": variation.describe()}
    )


def patches(cv1: float, cv2: float, correlation: float) -> stt.Joint:
    """Two species' use of space."""
    densities = [stt.Lognormal("N1", 20, cv=cv1), stt.Lognormal("N2", 40, cv=cv2)]
    return stt.Joint(densities, correlations={("N1", "N2"): correlation})


# In any one patch, species 2 excludes species 1.
TWO_SPECIES = competition_model([1, 1], [[0.01, 0.012], [0.008, 0.01]], illustrative=True)
SEPARATED = patches(0.7, 0.7, correlation=-0.2)

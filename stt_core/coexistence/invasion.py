"""Each species' growth as an invader, and the mechanisms behind it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr

from stt_core.coexistence.community import Community
from stt_core.coexistence.partitions import EXACT_TERMS, THEORY_TERMS, Reference
from stt_core.coexistence.scenes import LANDSCAPES, Scene, draw_environments
from stt_core.dynamics.trajectories import check_steps
from stt_core.errors import unknown_name
from stt_core.quantities import Array
from stt_core.result import make_result, resolve_seed

Comparison = Literal["scaled", "equal"]

_MEASURED_YEARS = 12
_COMPARISONS = {
    "scaled": "Each term is the invader's less the residents' mean, each resident scaled by the "
    "ratio of the invader's sensitivity to resident density to its own.",
    "equal": "Each term is the invader's less the plain mean of the residents'.",
}
_DIMENSIONS = {
    "growth_rate": (),
    "log_growth_rate": (),
    "theory_partition": ("mechanism",),
    "exact_partition": ("source",),
    "resident_growth": (),
    "response_covariance": ("species",),
    "fitness_density_covariance": ("species",),
}


def coexist(
    community: Community,
    *,
    patches: int = 50_000,
    comparison: Comparison = "scaled",
    most_years: int = 2400,
    seed: int | None = 0,
) -> xr.Dataset:
    """Let each species invade the others, and partition its growth rate λ̃ - 1 in two ways.

    Each partition, plus ``resident_growth`` (0 at stationarity), adds up to ``growth_rate``. Every
    such variable has a Monte Carlo standard error beside it, from ten independent landscapes that
    share the ``patches``.
    """
    from scipy.special import stdtrit

    if comparison not in get_args(Comparison):
        raise unknown_name("comparison", comparison, get_args(Comparison))
    seed, names = resolve_seed(seed), list(community.species)
    environment = draw_environments(community, patches, np.random.default_rng(seed))
    rows, notes = [], []
    for invader in names:
        scene = Scene.begin(community, environment, invader, [seed, 1])
        row, said = _invade(scene, invader, comparison, most_years)
        rows.append(row)
        notes += said
    variables: dict[str, Any] = {}
    for key in rows[0]:
        stacked = np.array([row[key] for row in rows])
        if key in _DIMENSIONS:
            dims = ("invader", *_DIMENSIONS[key])
            variables[key] = dims, stacked.mean(axis=-1)
            variables[f"{key}_error"] = dims, stacked.std(axis=-1, ddof=1) / np.sqrt(LANDSCAPES)
        else:
            variables[key] = ("invader", "species")[: stacked.ndim], stacked
    dataset = xr.Dataset(
        variables,
        coords={
            "invader": np.array(names, dtype=str),
            "species": np.array(names, dtype=str),
            "mechanism": list(THEORY_TERMS),
            "label": ("mechanism", list(THEORY_TERMS.values())),
            "source": list(EXACT_TERMS),
        },
    )
    doubt = stdtrit(LANDSCAPES - 1, 0.995) * dataset.log_growth_rate_error + 1e-8
    dataset["invades"] = dataset.log_growth_rate > doubt
    dataset["decided"] = abs(dataset.log_growth_rate) > doubt
    dataset["mutually_invasible"] = dataset.invades.all()
    for name in dataset.invader.values[~dataset.decided.values]:
        notes.append(
            f"The invader growth of {name} is within Monte Carlo error of 0: the species is "
            "neutral, or more patches are needed."
        )
    inputs = {
        **community.describe(),
        "patches": patches,
        "landscapes": LANDSCAPES,
        "comparison": comparison,
        "comparison_meaning": _COMPARISONS[comparison],
    }
    return make_result(
        "coexistence",
        dataset,
        model=community.fitness,
        inputs=inputs,
        seed=seed,
        standing="simulated",
        warnings=notes,
    )


def _invade(
    scene: Scene, invader: str, comparison: str, most_years: int
) -> tuple[dict[str, Any], list[str]]:
    community = scene.community
    stationary, lost = scene.settle(most_years)
    settled, responses = scene.years, scene.responses()
    references = {name: Reference.of(community, name, responses) for name in scene.densities}
    weights = _weights(scene, references, invader, comparison)
    years: list[dict[str, dict[str, Array]]] = []
    growth: list[Array] = []
    while len(years) < _MEASURED_YEARS:
        responses = scene.responses()
        years.append({n: r.measure(responses, scene.densities[n]) for n, r in references.items()})
        growth.append(scene.step())
        residents = [years[-1][name]["growth"] for name in weights]
        if not community.redraw and np.abs(residents).max(initial=0) < 1e-8:
            break  # Nothing changes any more.
    mean = {
        name: {key: np.mean([year[name][key] for year in years], axis=0) for key in years[0][name]}
        for name in references
    }

    def of_residents(key: str) -> Any:
        return sum((q * mean[name][key] for name, q in weights.items()), np.zeros(LANDSCAPES))

    absent = np.full((2, LANDSCAPES), np.nan)
    covariances = np.array(
        [mean[n]["covariance"] if n in mean else absent for n in community.species]
    )
    # Noise that invader and residents share cancels, since the residents' long-run growth is 0.
    logs = dict(zip(references, np.mean(growth, axis=0), strict=True))
    shared = sum(q * logs[name] for name, q in weights.items())
    swings = np.std([np.mean(year, axis=1) for year in growth], axis=0).max() > 0.01
    row = {
        "growth_rate": mean[invader]["growth"],
        "log_growth_rate": logs[invader] - (shared if stationary else 0),
        "theory_partition": mean[invader]["theory"] - of_residents("theory"),
        "exact_partition": mean[invader]["exact"] - of_residents("exact"),
        "resident_growth": of_residents("growth"),
        "response_covariance": covariances[:, 0],
        "fitness_density_covariance": covariances[:, 1],
        "resident_weight": [weights.get(name, 0.0) for name in community.species],
        "interaction": references[invader].interaction,
        "best_patch_share": scene.best_patch_share,
        "piled_up": scene.piled_up,
        "stationary": stationary,
        "years": settled,
    }
    notes = []
    if not stationary:
        notes.append(
            f"With {invader} as the invader, the community was not stationary after {settled} "
            "years. Its terms are unreliable; allow more years."
        )
    if lost:
        notes.append(
            f"Without {invader}, {' and '.join(lost)} died out, so it is compared with the rest."
        )
    if scene.piled_up:
        notes.append(
            f"{invader} piles up as an invader: one patch holds {scene.best_patch_share:.0%} of "
            "it. Its growth rate is that of its best patch, and rises with the number of patches. "
            "Bound the environment, lower retention or redraw the environment."
        )
    if swings:
        notes.append(
            f"The regional densities fluctuate while {invader} invades. The partitions average "
            f"{len(years)} years and leave out temporal mechanisms; rely on log_growth_rate."
        )
    if not all(reference.balanced for reference in references.values()):
        notes.append(
            f"No environment balances competition for every species while {invader} invades, so "
            "the mean one is the reference."
        )
    return row, notes


def _weights(
    scene: Scene, references: Mapping[str, Reference], invader: str, comparison: str
) -> dict[str, float]:
    """How much each resident's terms count against the invader's."""
    residents = scene.residents
    if comparison == "equal":
        return dict.fromkeys(residents, 1 / max(len(residents), 1))
    before = scene.responses()
    after = scene.community.responses(
        scene.environment, {n: d * 1.001 for n, d in residents.items()}
    )
    felt = {
        name: one.sensitivity * float(np.mean(after[one.competition] - before[one.competition]))
        for name, one in references.items()
    }
    return {
        name: (felt[invader] / felt[name] if felt[name] else 1) / len(residents)
        for name in residents
    }


def compete(
    community: Community, *, patches: int = 10_000, steps: int = 200, seed: int | None = 0
) -> xr.Dataset:
    """Run all species together from their initial densities, beside the mean-field model."""
    check_steps(steps, 1.0, True)
    seed = resolve_seed(seed)
    environment = draw_environments(community, patches, np.random.default_rng(seed))
    uniform = {name: values.mean(keepdims=True) for name, values in environment.items()}
    scenes = [Scene.begin(community, own, None, [seed, 1]) for own in (environment, uniform)]
    rows = []
    for _ in range(steps):
        means = [{name: d.mean() for name, d in scene.densities.items()} for scene in scenes]
        responses = community.responses(uniform, means[0])
        mean_field = [community.totals[name](responses).item() * n for name, n in means[0].items()]
        for scene in scenes:
            scene.step()
        regional = [density.mean() for density in scenes[0].densities.values()]
        rows.append([list(means[0].values()), list(means[1].values()), mean_field, regional])
    names = ("density", "mean_field_density", "mean_field", "regional")
    dataset = xr.Dataset(
        {name: (("time", "state"), np.array(rows)[:, at]) for at, name in enumerate(names)},
        coords={
            "time": np.arange(float(steps)),
            "state": np.array(list(community.species), dtype=str),
        },
    )
    return make_result(
        "simulation",
        dataset.assign(transition=dataset.regional - dataset.mean_field),
        model=community.fitness,
        inputs={**community.describe(), "layout": {"patch": patches}, "dispersal": "a global pool"},
        seed=seed,
        standing="simulated",
    )

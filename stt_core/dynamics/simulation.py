"""A patch simulator for any local model. It keeps regional summaries, not every patch's past."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.decomposition import pair_up
from stt_core.averaging.expectation import not_finite
from stt_core.dynamics.dispersal import Dispersal, as_matrix
from stt_core.dynamics.landscape import draw_landscape
from stt_core.dynamics.regional import RegionalModel
from stt_core.dynamics.trajectories import advance, along_states, check_steps, starting_means
from stt_core.errors import InputError, require_known
from stt_core.interfaces import LocalModel, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.result import make_result, resolve_seed

MAX_PATCHES = 100_000_000
_AT_ONCE = 2**15  # Patches per block: small enough to stay in the processor's cache.


def simulate(
    model: LocalModel,
    variation: SpatialVariation,
    *,
    patches: int | Mapping[str, int] = 1000,
    steps: int = 50,
    time_step: float = 1.0,
    initial: Mapping[str, float] | None = None,
    parameters: Mapping[str, Any] | None = None,
    retention: float | Mapping[str, float] = 0.0,
    matrix: Any = None,
    redraw: bool | Collection[str] = False,
    area: float | None = None,
    keep_patches: bool = False,
    seed: int | None = 0,
) -> xr.Dataset:
    """Alternate local dynamics and dispersal, and measure the true transition at each step.

    Args:
        variation: For a state, its starting densities, whose pattern is also each patch's
            attractiveness to the global pool. For any other input, the environment.
        patches: A number, or nested levels such as ``{"site": 20, "rock": 50}``.
        time_step: In continuous time, the time between rounds of dispersal.
        retention: The fraction that stays in its patch, for all states or by name.
        matrix: In place of the pool, a sparse matrix whose entry [i, j] is the share of patch j's
            dispersers that reach patch i.
        redraw: Draw environments and attractiveness afresh at each step: all, or those named.
        area: Turns on demographic stochasticity: a patch holds density × area whole individuals.
        keep_patches: Keep the last step's patches, for ``sample_patches``.
    """
    model, variation = pair_up(model, variation, parameters)
    regional = RegionalModel(model, variation)
    layout = dict(patches) if isinstance(patches, Mapping) else {"patch": patches}
    count, seed, states = math.prod(layout.values()), resolve_seed(seed), model.states
    check_steps(steps, time_step, model.time == "discrete")
    if min(layout.values()) < 1 or count > MAX_PATCHES or not (area is None or 0 < area < np.inf):
        raise InputError(f"Use from 1 to {MAX_PATCHES:,} patches, and an area above 0.")
    redrawn = set(variation.names if redraw is True else redraw or ())
    require_known("varying input", sorted(redrawn), variation.names)
    stays = retention if isinstance(retention, Mapping) else dict.fromkeys(states, retention)
    require_known("state", stays, states)
    routes = None if matrix is None else as_matrix(matrix, count)
    movers = {name: Dispersal(stays.get(name, 0.0), routes) for name in states}
    generator = np.random.default_rng(seed)
    local = _Patches(model, time_step, area, generator)

    def landscape() -> dict[str, Any]:
        drawn = draw_landscape(variation, layout, generator)
        for name in set(drawn) & set(states):
            if drawn[name].min() < 0 or not drawn[name].any():
                raise InputError(
                    f"{name} needs a distribution of positive densities, such as gamma."
                )
            drawn[name] = drawn[name] / drawn[name].mean()
        return drawn

    land, start = landscape(), starting_means(regional, initial)
    now = {
        name: np.full(count, mean) * land.get(name, 1.0)
        for name, mean in zip(states, start, strict=True)
    }
    if area:
        now = {name: generator.poisson(density * area) / area for name, density in now.items()}
    names = [*states, *(name for name in variation.names if name not in states)]
    moments, outputs = np.empty((2, steps, len(names))), np.empty((2, steps, len(states)))
    for step in range(steps):
        patch = {**land, **now}
        after, moments[:, step], outputs[1, step] = local.step(patch, names, step)
        mean_field = model.evaluate(dict(zip(names, moments[0, step], strict=True)))
        outputs[0, step] = list(mean_field.values())
        if redrawn:
            land = {**land, **{k: v for k, v in landscape().items() if k in redrawn}}
        for name, mover in movers.items():
            if area:
                whole = np.rint(after[name] * area)
                now[name] = mover.individuals(whole, land.get(name, 1.0), generator) / area
            else:
                now[name] = mover.densities(after[name], land.get(name, 1.0))

    times = np.arange(steps) * float(time_step)
    path = advance(regional.function("mean-field"), start, np.append(times, steps * time_step))
    by_state = ("time", "state")
    dataset = xr.Dataset(
        {
            "density": (by_state, moments[0, :, : len(states)]),
            "mean_field_density": (by_state, np.where(path >= 0, path, np.nan)[:, :-1].T),
            "mean_field": (by_state, outputs[0]),
            "regional": (by_state, outputs[1]),
            "transition": (by_state, outputs[1] - outputs[0]),
            "mean": (("time", "variable"), moments[0]),
            "variance": (("time", "variable"), moments[1]),
        },
        coords={"time": times, "variable": np.array(names, dtype=str)},
    )
    if keep_patches:
        kept = {
            **{name: patch[name] for name in names},
            **{f"next {k}": v for k, v in after.items()},
        }
        dataset["patch_value"] = ("quantity", "patch"), np.array(list(kept.values()))
        dataset.coords["quantity"] = np.array(list(kept), dtype=str)
    inputs = {
        "variation": variation.describe(),
        "layout": layout,
        "retention": {name: mover.retention for name, mover in movers.items()},
        "dispersal": "a global pool" if routes is None else "a matrix",
        "redrawn": sorted(redrawn),
        "area": area,
    }
    return make_result(
        "simulation",
        along_states(regional, dataset),
        model=model,
        inputs=inputs,
        seed=seed,
        standing="simulated",
        warnings=variation.notes,
    )


@attrs.frozen(eq=False)
class _Patches:
    """One step of local dynamics, taken a block of patches at a time."""

    model: LocalModel
    time_step: float
    area: float | None
    generator: np.random.Generator

    def step(
        self, patch: Values, names: list[str], step: int
    ) -> tuple[dict[str, Array], Array, Array]:
        """The states afterwards; the inputs' means and variances; the outputs' means."""
        states = self.model.states
        count = len(patch[states[0]])
        after = np.empty((len(states), count))
        origin = [patch[name][:1024].mean() for name in names]  # Keeps the variances accurate.
        sums, totals = np.zeros((2, len(names))), np.zeros(len(states))
        for first in range(0, count, _AT_ONCE):
            block = slice(first, first + _AT_ONCE)
            values = {name: patch[name][block] for name in names}
            for at, name in enumerate(names):
                deviation = values[name] - origin[at]
                sums[:, at] += deviation.sum(), np.einsum("i,i", deviation, deviation)
            for at, output in enumerate(self.model.evaluate(values).values()):
                after[at, block] = output
            totals += after[:, block].sum(axis=1)
            if not np.isfinite(totals).all():
                self._refuse_undefined(values, step)
            if self.model.time == "continuous":
                after[:, block] = self._leap(values) if self.area else self._integrate(values)
            if after[:, block].min() < 0:
                state, where = np.unravel_index(after[:, block].argmin(), after[:, block].shape)
                place = ", ".join(f"{name} = {values[name][where]:.4g}" for name in names)
                raise InputError(
                    f"At step {step + 1}, the model takes {states[state]} below 0 in a patch with "
                    f"{place}. Use less variation, or a model that stays positive."
                )
        if self.area and self.model.time == "discrete":
            after = self.generator.poisson(after * self.area) / self.area
        shift, square = sums / count
        moments = np.array([origin + shift, np.maximum(square - shift**2, 0)])
        return dict(zip(states, after, strict=True)), moments, totals / count

    def _refuse_undefined(self, values: Values, step: int) -> None:
        values = {**self.model.values, **values}
        for process in self.model.processes:
            if not (finite := np.isfinite(process(values))).all():
                raise not_finite(process, values, ~finite, f"At step {step + 1}, the value")
        raise InputError(f"At step {step + 1}, the densities overflow. The model diverges.")

    def _integrate(self, values: Values) -> Array:
        from scipy.integrate import RK45

        states = self.model.states
        start = np.array([values[name] for name in states])

        def rates(_time: float, flat: Array) -> Array:
            current = dict(zip(states, flat.reshape(start.shape), strict=True))
            outputs = self.model.evaluate({**values, **current}).values()
            return np.concatenate([np.broadcast_to(rate, start.shape[1:]) for rate in outputs])

        floor = np.repeat(1e-10 * start.mean(axis=1) + 1e-300, start.shape[1])
        solver = RK45(rates, 0.0, start.ravel(), self.time_step, rtol=1e-7, atol=floor)
        while solver.status == "running":
            solver.step()
        if solver.status == "failed":
            raise InputError("The local dynamics blow up within one time step. Check the model.")
        end = np.where((solver.y < 0) & (solver.y > -1e3 * floor), 0.0, solver.y)
        return end.reshape(start.shape)

    def _leap(self, values: Values) -> Array:
        """Each process brings Poisson gains if it is positive, or binomial losses if negative."""
        assert self.area is not None
        model = self.model
        before = np.rint(np.array([values[name] for name in model.states]) * self.area)
        gains, losses = np.zeros(before.shape), np.zeros(before.shape)
        for process in model.processes:
            events = process({**model.values, **values}) * self.area * self.time_step
            gains[model.outputs.index(process.output)] += np.maximum(events, 0)
            losses[model.outputs.index(process.output)] += np.maximum(-events, 0)
        risk = losses / np.where(before > 0, before, np.inf)
        if risk.max() > 1:
            raise InputError("Some patches would lose more than they hold. Shorten the time step.")
        deaths = self.generator.binomial(before.astype(np.int64), risk)
        return np.asarray((before - deaths + self.generator.poisson(gains)) / self.area)

"""The fitness view (Chesson et al. 2005, eqs 6.4, 6.8, 6.12 and 6.14-15)."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.averaging.decomposition import Methods, decomposition, match_model_to_variation
from stt_core.errors import InputError, unknown_name
from stt_core.interfaces.local_model import LocalModel, Process
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.models.combined import ProcessModel, ProcessSum
from stt_core.quantities import Array, Values
from stt_core.result import make_result, record, resolve_seed, warnings_of


@attrs.frozen
class _Scaled(Process):
    """An output times the density to the power -1, 0 or 1."""

    total: ProcessSum
    density: str
    power: int

    def _sum(self, values: Values, *names: str) -> Array:
        if names:
            return self.total.derivative(values, *names)
        return self.total(values)

    def __call__(self, values: Values) -> Array:
        density = np.asarray(values[self.density], dtype=float)
        total = self._sum(values)
        with np.errstate(all="ignore"):
            scaled = total * density**self.power
        empty = (density == 0) & (total == 0)
        if self.power < 0 and empty.any():  # An empty patch has the fitness of a lone arrival.
            return np.where(empty, self._sum(values, self.density), scaled)
        return np.asarray(scaled)

    def derivative(self, values: Values, *names: str) -> Array:
        density = np.asarray(values[self.density], dtype=float)
        power = self.power
        total = self._sum(values, *names) * density**power
        for at, name in enumerate(names):
            if name == self.density:
                rest = names[:at] + names[at + 1 :]
                total = total + power * density ** (power - 1) * self._sum(values, *rest)
        if names == (self.density, self.density):
            total = total + power * (power - 1) * density ** (power - 2) * self._sum(values)
        return np.asarray(total)

    @property
    def kinked(self) -> frozenset[str] | None:
        return self.total.kinked


def fitness_view(
    model: LocalModel,
    variation: SpatialVariation | pd.DataFrame,
    *,
    density: str | None = None,
    per_capita: bool | None = None,
    parameters: Mapping[str, Any] | None = None,
    methods: Methods = None,
    seed: int = 0,
) -> xr.Dataset:
    """Split the average individual's fitness into mean field, nonlinear averaging and covariance.

    Fitness is the finite rate λ in discrete time and the per-capita rate r in continuous time.

    Args:
        density: The population whose individuals are averaged over. By default, the only state.
        per_capita: Whether the model already gives fitness. If not, it gives a patch's output,
            which is divided by density. It must be stated unless ``density`` is a state.
    """
    if density is None:
        if len(model.states) != 1:
            raise InputError("Say whose fitness is meant, as in density='N'.")
        density = model.states[0]
    if per_capita is None and density not in model.states:
        raise InputError(
            "Say what the model gives: per_capita=True for fitness, or per_capita=False for a "
            f"patch's whole output (fitness × {density})."
        )
    if len(model.outputs) > 1 and density not in model.states:
        raise unknown_name("state", density, model.states)
    model = model.with_parameters(parameters or {})
    output = model.outputs[model.states.index(density) if density in model.states else 0]
    total = ProcessSum.of(model, output, [density])
    inputs = total.inputs
    power = 0 if per_capita else -1
    both = ProcessModel(
        (
            _Scaled("fitness", "fitness", inputs, total, density, power),
            _Scaled("output", "patch output", inputs, total, density, power + 1),
        ),
        parameters={name: p for name, p in model.parameters.items() if name in inputs},
    )
    _, variation = match_model_to_variation(both, variation, None)
    if density not in variation.names:
        raise InputError(f"The fitness view needs {density} to vary. Give it a column or a mean.")
    if np.any(variation.mean_of(density) <= 0):
        raise InputError(f"The fitness view needs a positive mean of {density}.")
    found = decomposition(both, variation, methods, resolve_seed(seed))
    fitness, patch = (found.sel(output=name, drop=True) for name in both.outputs)
    regional = patch.regional / found["mean"].sel(variable=density, drop=True)
    terms = xr.DataArray(["nonlinear averaging", "fitness-density covariance"], dims="term")
    contribution = xr.concat([fitness.transition, regional - fitness.regional], terms)
    dataset = xr.Dataset(
        {
            "mean_field": fitness.mean_field,
            "regional": regional,
            "transition": regional - fitness.mean_field,
            "contribution": contribution.transpose("method", "term", ...),
        }
    )
    return make_result(
        "fitness",
        dataset,
        model=model,
        inputs={**record(found, "inputs"), "density": density},
        seed=None if found.attrs["seed"] == "none" else found.attrs["seed"],
        warnings=warnings_of(found),
    )

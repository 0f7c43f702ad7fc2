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
class _TimesDensityPower(Process):
    """An output F times the density N to the power p, which is -1, 0 or 1."""

    total: ProcessSum
    density: str
    power: int

    def _unscaled(self, values: Values, *names: str) -> Array:
        """Return F, or its derivative with respect to any ``names``."""
        if names:
            return self.total.derivative(values, *names)
        return self.total(values)

    def __call__(self, values: Values) -> Array:
        density = np.asarray(values[self.density], dtype=float)
        output = self._unscaled(values)
        with np.errstate(all="ignore"):
            scaled = output * density**self.power
        is_empty = (density == 0) & (output == 0)
        if self.power < 0 and is_empty.any():
            # An empty patch has the fitness of a lone arrival: F/N tends to dF/dN.
            return np.where(is_empty, self._unscaled(values, self.density), scaled)
        return np.asarray(scaled)

    def derivative(self, values: Values, *names: str) -> Array:
        # The product rule, applied to F × N^p.
        density = np.asarray(values[self.density], dtype=float)
        power = self.power
        derivative = self._unscaled(values, *names) * density**power
        for position, name in enumerate(names):
            if name == self.density:
                other_names = names[:position] + names[position + 1 :]
                slope = power * density ** (power - 1)
                derivative = derivative + slope * self._unscaled(values, *other_names)
        if names == (self.density, self.density):
            curvature = power * (power - 1) * density ** (power - 2)
            derivative = derivative + curvature * self._unscaled(values)
        return np.asarray(derivative)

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
    The average individual's is the mean of fitness over patches, plus Cov(fitness, N/mean N).

    Args:
        model: The local model.
        variation: How its inputs vary, or a table with a row for each patch. The density must be
            among them, with a positive mean.
        density: The population whose individuals are averaged over. By default, the only state.
        per_capita: Whether the model already gives fitness. If not, it gives a patch's output,
            which is divided by density. It must be stated unless ``density`` is a state.
        parameters: Values for the model's parameters, by name. An array makes a sweep.
        methods: One or several of "quadratic", "exact", "monte-carlo" and ``Averager`` objects.
            By default quadratic, and also exact if the distribution is known.
        seed: The seed of "monte-carlo".

    Returns:
        A result with ``mean_field``, the fitness at the means, and for each method ``regional``,
        the average individual's fitness. Their difference is ``transition``, which
        ``contribution`` splits into "nonlinear averaging" and "fitness-density covariance".

    Examples:
        Fitness falls in a straight line with density, so nonlinear averaging adds nothing. But most
        individuals live in the crowded patch.

        >>> import stt_core as stt
        >>> model = stt.FormulaModel("N*(2 - N/100)", time="discrete", states="N")
        >>> view = stt.fitness_view(model, stt.Sample({"N": [20, 80]})).sel(method="exact")
        >>> round(float(view.mean_field), 2), round(float(view.regional), 2)
        (1.5, 1.32)
        >>> round(float(view.contribution.sel(term="fitness-density covariance")), 2)
        -0.18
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
    fitness_model = _fitness_and_patch_output(model, density, bool(per_capita))
    _, variation = match_model_to_variation(fitness_model, variation, None)
    if density not in variation.names:
        raise InputError(f"The fitness view needs {density} to vary. Give it a column or a mean.")
    if np.any(variation.mean_of(density) <= 0):
        raise InputError(f"The fitness view needs a positive mean of {density}.")

    averages = decomposition(fitness_model, variation, methods, resolve_seed(seed))
    recorded_seed = averages.attrs["seed"]
    return make_result(
        "fitness",
        _split_fitness(averages, density),
        model=model,
        inputs={**record(averages, "inputs"), "density": density},
        seed=None if recorded_seed == "none" else recorded_seed,
        warnings=warnings_of(averages),
    )


def _fitness_and_patch_output(model: LocalModel, density: str, per_capita: bool) -> ProcessModel:
    """Return a model with two outputs: fitness, and a patch's output (fitness × density)."""
    if density in model.states:
        output = model.outputs[model.states.index(density)]
    else:
        output = model.outputs[0]
    total = ProcessSum.of(model, output, [density])
    inputs = total.inputs
    power = 0 if per_capita else -1
    fitness = _TimesDensityPower("fitness", "fitness", inputs, total, density, power)
    patch_output = _TimesDensityPower("output", "patch output", inputs, total, density, power + 1)
    parameters = {name: parameter for name, parameter in model.parameters.items() if name in inputs}
    return ProcessModel((fitness, patch_output), parameters=parameters)


def _split_fitness(averages: xr.Dataset, density: str) -> xr.Dataset:
    """Work out the fitness view from the decomposition of fitness and of a patch's output."""
    fitness = averages.sel(output="fitness", drop=True)
    patch_output = averages.sel(output="patch output", drop=True)
    mean_density = averages["mean"].sel(variable=density, drop=True)
    individual_fitness = patch_output.regional / mean_density

    nonlinear_averaging = fitness.transition
    covariance = individual_fitness - fitness.regional
    terms = xr.DataArray(["nonlinear averaging", "fitness-density covariance"], dims="term")
    contribution = xr.concat([nonlinear_averaging, covariance], terms)
    return xr.Dataset(
        {
            "mean_field": fitness.mean_field,
            "regional": individual_fitness,
            "transition": individual_fitness - fitness.mean_field,
            "contribution": contribution.transpose("method", "term", ...),
        }
    )

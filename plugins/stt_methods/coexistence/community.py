"""Competing species in patches, with their environmental and competitive responses declared."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import InputError, LocalModel, Process, SpatialVariation, make_result
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import require_known, unknown_name
from stt_core.toolkit.formulas import ProcessSum, Values
from stt_core.toolkit.questions import as_texts
from stt_core.toolkit.results import match_model_to_variation, resolve_seed, with_inputs
from stt_methods.landscapes.dispersal import Dispersal
from stt_methods.landscapes.limits import check_retention
from stt_methods.landscapes.neighbourhoods import Composed
from stt_methods.landscapes.simulation import Simulation, simulation_result
from stt_methods.landscapes.stepping import Stepper


@attrs.frozen
class Species:
    """The names of one species' density and responses, and how it disperses.

    Attributes:
        density: The name of its density, as the competition model uses it.
        environment: The varying input that is its environmental response, E.
        competition: The input that is its competitive response, C.
        retention: The fraction of the dispersing output that stays in its patch.
        sedentary: Processes whose output never leaves the patch, such as a seed bank.
        initial: The density at which it starts as a resident.
    """

    density: str
    environment: str
    competition: str
    retention: float = attrs.field(default=0.0, kw_only=True, converter=check_retention)
    sedentary: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=as_texts)
    initial: float = attrs.field(default=1.0, kw_only=True)


@attrs.frozen(kw_only=True)
class Community:
    """A discrete-time patch model of two or more competitors.

    Attributes:
        species: Each ``Species``, by name.
        fitness: An output for each species, by its name: per-capita fitness λ as a function of
            that species' E and C, and of fixed parameters.
        competition: An output for each competitive response, by its name, as a function of the
            densities and the environment.
        environment: How the environmental responses vary among patches.
        redraw: Whether they are drawn afresh each year (spatio-temporal) or stay (pure spatial).
    """

    species: Mapping[str, Species]
    fitness: LocalModel
    competition: LocalModel
    environment: SpatialVariation
    redraw: bool = False

    def __attrs_post_init__(self) -> None:
        if len(self.species) < 2:
            raise InputError("A community needs at least two species.")
        densities = [species.density for species in self.species.values()]
        if len(set(densities)) < len(densities):
            raise InputError("Each species needs its own name for its density.")
        self.competition.require([*self.competition.values, *densities, *self.environment.names])
        for name, species in self.species.items():
            for what, wanted, known in (
                ("output of the fitness model", name, self.fitness.outputs),
                ("competitive response", species.competition, self.competition.outputs),
                ("environmental response", species.environment, self.environment.names),
            ):
                if wanted not in known:
                    raise unknown_name(what, wanted, known)
            own = self.totals[name]
            require_known(f"process of {name}", species.sedentary, [p.name for p in own.parts])
            fixed = self.fitness.values.keys() - {*self.environment.names, *densities}
            others = set(own.inputs) - {*fixed, species.environment, species.competition}
            if others:
                raise InputError(
                    f"The fitness of {name} may use only {species.environment}, "
                    f"{species.competition} and fixed parameters, but it uses {min(others)}."
                )
        if any(np.ndim(v) for m in (self.fitness, self.competition) for v in m.values.values()):
            raise InputError("A community takes one value for each parameter, not a sweep.")

    @cached_property
    def totals(self) -> dict[str, ProcessSum]:
        """Each species' fitness, as one process."""
        return {
            name: ProcessSum.of(self.fitness, name, (species.environment, species.competition))
            for name, species in self.species.items()
        }

    def responses(self, environment: Values, densities: Values) -> dict[str, Any]:
        """Work out each patch's inputs to fitness.

        Args:
            environment: Each environmental response's value in each patch, by the response's name.
            densities: Each species' density in each patch, by the species' name. Any that is left
                out is absent.

        Returns:
            The fitness model's parameters, and the environmental and competitive responses in each
            patch, by name.
        """
        present = {one.density: densities.get(name, 0.0) for name, one in self.species.items()}
        shape = np.shape(next(iter(environment.values())))
        competition = self.competition.evaluate({**environment, **present})
        spread = {name: np.broadcast_to(value, shape) for name, value in competition.items()}
        return {**self.fitness.values, **environment, **spread}

    def next_year(self, name: str, responses: Values, density: Array) -> Array:
        """Take one species through a year of local growth and dispersal.

        Args:
            name: The species' name.
            responses: Each patch's inputs to fitness, as ``responses`` gives them.
            density: The species' density in each patch this year.

        Returns:
            Its density in each patch next year.
        """
        one = self.species[name]
        movers = {one.density: Dispersal(one.retention)}
        stepper = Stepper(self.as_model(), movers, {one.density: one.sedentary}, 1.0, False)
        return stepper.disperse(*stepper.grow({**responses, one.density: density}, 0.0), {})[
            one.density
        ]

    def as_model(self) -> LocalModel:
        """Write the community as a model of the densities, in which competition is derived."""
        varying = {*self.environment.names, *(one.density for one in self.species.values())}
        own = {name: v for name, v in self.competition.values.items() if name not in varying}
        derived = []
        for output in self.competition.outputs:
            total = ProcessSum.of(self.competition, output)
            inputs = tuple(name for name in total.inputs if name not in own)
            derived.append(_Competition(output, output, inputs, total, own))
        parts = [
            _Output(part.name, one.density, (*part.inputs, one.density), part)
            for name, one in self.species.items()
            for part in self.totals[name].parts
        ]
        used = {name for part in parts for name in part.inputs}
        parameters = {
            k: p
            for k, p in self.fitness.parameters.items()
            if k in used - {*self.competition.outputs}
        }
        return _Model(
            tuple(derived),
            tuple(parts),
            self.environment.names,
            parameters=parameters,
            time="discrete",
        )

    def setting(self) -> dict[str, Any]:
        """Return what ``simulate`` and ``coexist`` take beside that model."""
        by_density = {one.density: one for one in self.species.values()}
        keys = ("initial", "retention", "sedentary")
        own = {key: {name: getattr(one, key) for name, one in by_density.items()} for key in keys}
        return {**own, "redraw": self.redraw}

    def invasion_keys(self) -> dict[str, Any]:
        """Give the keys of ``[coexistence]`` that this community stands for."""
        members = {one.density: (name, one) for name, one in self.species.items()}
        return self.setting() | {
            "species": list(members),
            "patches": 50_000,
            "responses": {k: (one.environment, one.competition) for k, (_, one) in members.items()},
            "called": {key: name for key, (name, _) in members.items()},
            "niches": False,
        }

    def describe(self) -> dict[str, Any]:
        """Describe the community, for the record that a result keeps of its inputs.

        Returns:
            The ``species``, the ``competition`` formulas, the ``competition_parameters``, the
            environment's ``variation``, and ``redraw``.
        """
        return {
            "species": {name: attrs.asdict(species) for name, species in self.species.items()},
            "competition": {p.output: p.text for p in self.competition.processes},
            "competition_parameters": self.competition.values,
            "variation": self.environment.describe(),
            "redraw": self.redraw,
        }


@attrs.frozen
class _Competition(Process):
    """A competitive response, with its own model's parameters."""

    total: Process
    parameters: Values

    def __call__(self, values: Values) -> Array:
        return self.total({**values, **self.parameters})


@attrs.frozen
class _Output(Process):
    """A part of fitness, times the density."""

    per_capita: Process

    def __call__(self, values: Values) -> Array:
        return np.asarray(self.per_capita(values) * values[self.output])

    def derivative(self, values: Values, *names: str) -> Array:
        return np.asarray(self.per_capita.derivative(values, *names) * values[self.output])


@attrs.frozen
class _Model(LocalModel):
    derived: tuple[Process, ...]
    outer: tuple[Process, ...]
    environment: tuple[str, ...]

    allows_negative_output = True  # As in the theory, where fitness may be linear in E and C.

    @property
    def stages(self) -> tuple[tuple[Process, ...], tuple[Process, ...]]:
        return self.derived, self.outer

    @cached_property
    def processes(self) -> tuple[Process, ...]:
        shared = [*self.environment, *(name for one in self.derived for name in one.inputs)]
        hidden = {one.name for one in self.derived}
        inputs = [
            dict.fromkeys(n for n in (*part.inputs, *shared) if n not in hidden)
            for part in self.outer
        ]
        return tuple(
            Composed(part.name, part.output, tuple(own), self.derived, part)
            for part, own in zip(self.outer, inputs, strict=True)
        )


def compete(
    community: Community, *, patches: int = 10_000, steps: int = 200, seed: int | None = 0
) -> xr.Dataset:
    """Run all species together from their initial densities, beside the mean-field model.

    Args:
        community: The species, with their fitness, competition and environment.
        patches: The number of patches to simulate.
        steps: The number of years in the result, of which the first holds the starting values.
        seed: The seed of the random draws. With None a new one is chosen, and recorded in the
            result.

    Returns:
        A result like that of ``simulate``, without the separate terms. ``density`` and
        ``mean_field_density`` are along ``time`` and ``state``, whose labels are the species'
        names.

    Examples:
        >>> import stt_core as stt
        >>> from stt_plugins.annual_plants.model import community
        >>> result = stt.compete(community(advantage=0.1), patches=500, steps=20, seed=1)
        >>> result.density.isel(time=-1).idxmax("state").item()
        'species 1'
    """
    settings = Simulation.of(
        {"patches": patches, "steps": steps, "terms": False, **community.setting()}
    )
    region = settings.region(
        *match_model_to_variation(community.as_model(), community.environment, None)
    )
    result = simulation_result(region, settings, resolve_seed(seed))
    result = result.assign_coords(state=np.array(list(community.species), dtype=str))
    return with_inputs(as_of(result, community.fitness), **community.describe())


def as_of(result: xr.Dataset, fitness: LocalModel) -> xr.Dataset:
    """Let a result speak of the fitness model, with its standing and its sources."""
    own = make_result("", xr.Dataset(), model=fitness, standing="simulated").attrs
    return result.assign_attrs({key: own[key] for key in ("model", "standing", "citations")})

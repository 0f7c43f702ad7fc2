"""Competing species in patches, with their environmental and competitive responses declared."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core.dynamics.dispersal import Dispersal, check_retention
from stt_core.errors import InputError, require_known, unknown_name
from stt_core.interfaces import LocalModel, Process, SpatialVariation
from stt_core.models.combined import Total
from stt_core.quantities import Array, Values


@attrs.frozen
class Species:
    """The names of one species' density and responses, and how it disperses.

    Attributes:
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
    sedentary: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    initial: float = attrs.field(default=1.0, kw_only=True)


@attrs.frozen(kw_only=True)
class Community:
    """A discrete-time patch model of two or more competitors.

    Attributes:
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
            if others := set(own.inputs) - {*fixed, species.environment, species.competition}:
                raise InputError(
                    f"The fitness of {name} may use only {species.environment}, "
                    f"{species.competition} and fixed parameters, but it uses {min(others)}."
                )
        if any(np.ndim(v) for m in (self.fitness, self.competition) for v in m.values.values()):
            raise InputError("A community takes one value for each parameter, not a sweep.")

    @cached_property
    def totals(self) -> dict[str, Total]:
        """Each species' fitness, as one process."""
        return {
            name: Total.of(self.fitness, name, (species.environment, species.competition))
            for name, species in self.species.items()
        }

    def responses(self, environment: Values, densities: Values) -> dict[str, Any]:
        """All that fitness depends on, in every patch. Species not in ``densities`` are absent."""
        present = {one.density: densities.get(name, 0.0) for name, one in self.species.items()}
        shape = np.shape(next(iter(environment.values())))
        competition = self.competition.evaluate({**environment, **present})
        spread = {name: np.broadcast_to(value, shape) for name, value in competition.items()}
        return {**self.fitness.values, **environment, **spread}

    def next_year(self, name: str, responses: Values, density: Array) -> Array:
        """One species' densities after local growth and dispersal."""
        species = self.species[name]

        def output(sedentary: bool) -> Array:
            parts: list[Process] = [
                part
                for part in self.totals[name].parts
                if (part.name in species.sedentary) == sedentary
            ]
            return np.asarray(sum(part(responses) for part in parts) * density)

        after = output(True) + Dispersal(species.retention).densities(output(False), 1.0)
        if not (after.min() >= 0 and np.isfinite(after.max())):
            raise InputError(
                f"The density of {name} becomes negative or infinite. Check its fitness."
            )
        return after

    def describe(self) -> dict[str, Any]:
        """What a result records."""
        return {
            "species": {name: attrs.asdict(species) for name, species in self.species.items()},
            "competition": {p.output: p.text for p in self.competition.processes},
            "competition_parameters": self.competition.values,
            "variation": self.environment.describe(),
            "redraw": self.redraw,
        }

"""A covariance of a function, measured in the field rather than implied by a distribution."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from stt_core.interfaces.local_model import Process
from stt_core.interfaces.spatial_variation import Measurement, SpatialVariation
from stt_core.models.parser import parse_formula
from stt_core.quantities import Array, Values, as_setting, by_value


@attrs.frozen
class MeasuredCovariance(Measurement):
    """Cov(f(x), y), such as that between a functional response and consumer density.

    ``function`` is a formula in one varying input and the model's parameters. The value sets the
    exact Cov(x, y) term of every process whose interaction is a multiple of f(x)·y. It stays as
    measured when the means or the parameters change.
    """

    value: Any = attrs.field(converter=as_setting, eq=by_value)

    def __attrs_post_init__(self) -> None:
        parse_formula(self.function)

    def pair(self, names: Sequence[str]) -> tuple[str, str] | None:
        """Return the covariance term that this measures, if there is one among ``names``."""
        inside = parse_formula(self.function).names
        pair = [name for name in names if name in inside or name == self.partner]
        if len(pair) == 2 and self.partner in pair:
            return (pair[0], pair[1])
        return None

    def term(
        self, process: Process, variation: SpatialVariation, pair: tuple[str, str], means: Values
    ) -> Array | None:
        """Give the process's exact covariance term; ``None`` unless it is a multiple of f(x)·y."""
        function = parse_formula(self.function)
        y = self.partner
        x = pair[0] if pair[1] == y else pair[1]
        if not set(function.names) <= set(means):
            return None
        centre = {name: np.asarray(value)[..., None] for name, value in means.items()}
        dx, dy = (np.sqrt(variation.covariance_of(name, name))[..., None] for name in (x, y))
        new_x = {x: centre[x] + dx * np.array([0.4, 1.1, 2.3])}
        new_y = {y: centre[y] + dy * np.array([1.7, 0.6, 1.2])}
        interaction = (
            process({**centre, **new_x, **new_y})
            - process({**centre, **new_x})
            - process({**centre, **new_y})
            + process(centre)
        )
        shape = (function({**centre, **new_x}) - function(centre)) * (new_y[y] - centre[y])
        size = (shape * shape).sum(axis=-1, keepdims=True)
        multiple = (interaction * shape).sum(axis=-1, keepdims=True) / np.where(size > 0, size, 1)
        allowed = 1e-6 * np.abs(interaction) + 1e-12 * np.abs(process(centre))
        if not np.all(np.abs(interaction - multiple * shape) <= allowed):
            return None
        return np.asarray(multiple[..., 0] * self.value)

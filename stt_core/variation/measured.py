"""A covariance of a function, measured in the field rather than implied by a distribution."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from stt_core.interfaces.local_model import Process
from stt_core.interfaces.spatial_variation import Measurement, SpatialVariation
from stt_core.models.parser import parse_formula
from stt_core.quantities import Array, Values, as_setting, by_value

# Three trial patches, in standard deviations above the means, at which a process's form is tested.
_X_OFFSETS = np.array([0.4, 1.1, 2.3])
_Y_OFFSETS = np.array([1.7, 0.6, 1.2])


@attrs.frozen
class MeasuredCovariance(Measurement):
    """Cov(f(x), y), such as that between a functional response and consumer density.

    The value sets the exact Cov(x, y) term of every process whose interaction is a multiple of
    f(x)·y. It stays as measured when the means or the parameters change.

    Attributes:
        function: f(x), as a formula in one varying input and the model's parameters.
        partner: The name of the other varying input, y.
        value: The measured covariance.
    """

    value: Any = attrs.field(converter=as_setting, eq=by_value)

    def __attrs_post_init__(self) -> None:
        parse_formula(self.function)  # A formula that cannot be read is refused at once.

    def pair(self, names: Sequence[str]) -> tuple[str, str] | None:
        """Find the covariance term that this measures.

        Args:
            names: The varying inputs of a process.

        Returns:
            x and y in the order of ``names``. It is ``None`` unless those hold the partner and
            exactly one other name from ``function``.
        """
        function_inputs = parse_formula(self.function).names
        involved = [name for name in names if name in function_inputs or name == self.partner]
        if len(involved) == 2 and self.partner in involved:
            return (involved[0], involved[1])
        return None

    def term(
        self, process: Process, variation: SpatialVariation, pair: tuple[str, str], means: Values
    ) -> Array | None:
        """Work out a process's exact covariance term from the measured value.

        Args:
            process: The process.
            variation: How its inputs vary, which sets the values at which its form is tested.
            pair: x and y, as the method ``pair`` gives them.
            means: The mean or fixed value of every input.

        Returns:
            c × ``value`` if the process's interaction of x and y is c·f(x)·y, or else ``None``.
        """
        function = parse_formula(self.function)
        y = self.partner
        x = pair[0] if pair[1] == y else pair[1]
        if not set(function.names) <= set(means):
            return None
        centre = {name: np.asarray(value)[..., None] for name, value in means.items()}
        x_sd = np.sqrt(variation.covariance_of(x, x))[..., None]
        y_sd = np.sqrt(variation.covariance_of(y, y))[..., None]
        trial_x = centre[x] + x_sd * _X_OFFSETS
        trial_y = centre[y] + y_sd * _Y_OFFSETS
        x_moved = {**centre, x: trial_x}
        y_moved = {**centre, y: trial_y}
        both_moved = {**centre, x: trial_x, y: trial_y}
        interaction = process(both_moved) - process(x_moved) - process(y_moved) + process(centre)

        # x and y must interact only through c·f(x)·y. Find c by least squares, and check the fit.
        unit_interaction = (function(x_moved) - function(centre)) * (trial_y - centre[y])
        squares = (unit_interaction * unit_interaction).sum(axis=-1, keepdims=True)
        products = (interaction * unit_interaction).sum(axis=-1, keepdims=True)
        multiple = products / np.where(squares > 0, squares, 1)
        residuals = np.abs(interaction - multiple * unit_interaction)
        tolerance = 1e-6 * np.abs(interaction) + 1e-12 * np.abs(process(centre))
        if not np.all(residuals <= tolerance):
            return None
        return np.asarray(multiple[..., 0] * self.value)

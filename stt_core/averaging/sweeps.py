"""Array-valued settings become dimensions of the result."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.checks import Check
from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.names import Quantity, quantity_labelled
from stt_core.quantities import Values
from stt_core.variation.moments import map_named

MAX_SWEEP = 10_000_000

# Names that results use themselves. A swept input with one of them gets "_value" added.
_RESERVED = frozenset(
    {"method", "term", "output", "process", "kind", "label", "mechanism", "level", "bound"}
    | {"variable", "variation", "mean", "regional", "transition", "contribution", "nonlinearity"}
    | {"mean_field", "root", "state", "density", "stable", "eigenvalue", "threshold", "change"}
    | {"averager", "first_variable", "second_variable"}
    | {"gross_mean_field", "numerical_error"}
)


def free_dimension_name(name: str, taken: Collection[Hashable] = ()) -> str:
    """Return a dimension name for an input, which is neither reserved nor ``taken``."""
    name = name.replace("/", "_")  # A netCDF file would take it for a group.
    if name in _RESERVED or name in taken:
        return f"{name}_value"
    return name


@attrs.frozen(eq=False)
class Sweep:
    """Settings as plain arrays that broadcast along ``dims``.

    A one-dimensional array gets a dimension of its own. DataArrays keep theirs, so that two with
    the same dimension move in step.
    """

    variation: SpatialVariation
    fixed: Values
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[Any, Any]

    @classmethod
    def of(cls, variation: SpatialVariation, fixed: Values, also: Values | None = None) -> Sweep:
        """Find the arrays among a variation's settings and the fixed inputs, and line them up.

        ``also`` has further fixed values, from which some of those settings were worked out.
        """
        arrays: dict[Quantity, xr.DataArray] = {}

        def collect(label: str, value: Any) -> Any:
            if np.ndim(value):
                arrays[quantity_labelled(label)] = labelled(label, value)
                if not isinstance(value, xr.DataArray):
                    _require_one_meaning(meanings, quantity_labelled(label))
            return value

        meanings: dict[str, Quantity] = {}
        fixed = {name: value for name, value in fixed.items() if name not in variation.names}
        further = {name: value for name, value in (also or {}).items() if name not in fixed}
        map_named(fixed, collect, "parameter")
        variation.map_settings(collect)
        fixed |= map_named(further, collect, "parameter")
        if not arrays:
            return cls(variation, fixed, (), (), {})
        try:
            aligned = xr.align(*arrays.values(), join="exact")
        except ValueError:
            names = ", ".join(quantity.name for quantity in arrays)
            raise InputError(
                f"The arrays for {names} share a dimension but not its length or labels."
            ) from None
        sizes = {str(dim): size for array in aligned for dim, size in array.sizes.items()}
        taken = _RESERVED.intersection(sizes)
        if taken:
            raise InputError(
                f"Results use the name {min(taken)!r}. Rename that dimension of the sweep."
            )
        if math.prod(sizes.values()) > MAX_SWEEP:
            raise InputError(
                f"The sweep over {', '.join(sizes)} has more than {MAX_SWEEP:,} points. To move "
                "arrays in step, give them as DataArrays with one shared dimension."
            )

        def line_up(label: str, value: Any) -> Any:
            array = arrays.get(quantity_labelled(label))
            if array is None:
                return value
            absent = [dim for dim in sizes if dim not in array.dims]
            return array.expand_dims(absent).transpose(*sizes).to_numpy()

        coords = {name: c.variable for array in aligned for name, c in array.coords.items()}
        fixed = map_named(fixed, line_up, "parameter")
        return cls(
            variation.map_settings(line_up), fixed, tuple(sizes), tuple(sizes.values()), coords
        )

    def at(self, position: Iterable[int]) -> str:
        """Name one point, as in "K = 2, r = 0.5"."""
        labels = (
            (dim, self.coords[dim].values[at] if dim in self.coords else at)
            for dim, at in zip(self.dims, position, strict=True)
        )
        return ", ".join(f"{d} = {v:.4g}" if np.isreal(v) else f"{d} = {v}" for d, v in labels)

    def warning(self, flags: Any, message: str) -> list[Check]:
        """Warn if any point is flagged, and name the first unless they all are."""
        check = Check.of(message)
        flags = np.broadcast_to(flags, self.shape)
        if not flags.any():
            return []
        if flags.all():
            return [check]
        at = self.at(np.argwhere(flags)[0])
        if flags.sum() == 1:
            where = f"At {at}"
        else:
            where = f"In part of the sweep, as at {at}"
        return [check.reworded(f"{where}: {check}", at=at, unplaced=check.message)]

    def pieces(self, most: int) -> Iterator[tuple[tuple[slice, ...], Sweep]]:
        """Cut the sweep into pieces of at most ``most`` points, each with its place."""
        widths = list(self.shape)
        while math.prod(widths) > most:
            longest = int(np.argmax(widths))
            widths[longest] = (widths[longest] + 1) // 2
        if widths == list(self.shape):
            yield (), self
            return
        counts = [-(-size // width) for size, width in zip(self.shape, widths, strict=True)]
        for corner in np.ndindex(*counts):
            place = tuple(slice(i * w, (i + 1) * w) for i, w in zip(corner, widths, strict=True))
            yield place, self._piece(place)

    def _piece(self, place: tuple[slice, ...]) -> Sweep:
        def cut(_label: str, value: Any) -> Any:
            if not np.ndim(value):
                return value
            along = zip(place, value.shape, strict=True)
            return value[tuple(part if size > 1 else slice(None) for part, size in along)]

        shape = tuple(len(range(n)[part]) for n, part in zip(self.shape, place, strict=True))
        fixed = {name: cut(name, value) for name, value in self.fixed.items()}
        return Sweep(self.variation.map_settings(cut), fixed, self.dims, shape, {})


def _require_one_meaning(meanings: dict[str, Quantity], quantity: Quantity) -> None:
    """Note the quantity that a dimension is named after, and refuse a second."""
    other = meanings.setdefault(quantity.name, quantity)
    if other != quantity:
        raise InputError(
            f"The arrays for {other} and for {quantity} would both be called {quantity.name}. "
            "Rename the parameter."
        )


def labelled(label: str, value: Any) -> xr.DataArray:
    """Give an array the dimension that it is swept along."""
    if isinstance(value, xr.DataArray):
        return value
    if np.ndim(value) > 1:
        raise InputError(f"{label} has several dimensions. Name them, with an xarray.DataArray.")
    return xr.DataArray(value, coords={free_dimension_name(label): value})

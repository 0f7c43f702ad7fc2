"""Array-valued settings become dimensions of the result."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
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
    """Return the name of the dimension along which an input is swept.

    Args:
        name: The input's name.
        taken: Names to avoid, besides those that every result reserves.

    Returns:
        The name with any "/" replaced by "_", and with "_value" added if it is reserved or taken.
    """
    name = name.replace("/", "_")  # A netCDF file would take it for a group.
    if name in _RESERVED or name in taken:
        return f"{name}_value"
    return name


@attrs.frozen(eq=False)
class Sweep:
    """Settings as plain arrays that broadcast along ``dims``.

    A one-dimensional array gets a dimension of its own. DataArrays keep theirs, so that two with
    the same dimension move in step. ``Sweep.of`` finds the arrays and lines them up.

    Attributes:
        variation: The variation, in which each swept setting has an axis for every dimension.
        fixed: The values of the inputs that do not vary in space, lined up in the same way.
        dims: The names of the dimensions. There are none if nothing is swept.
        shape: Their lengths.
        coords: Their labels, as xarray takes them.
    """

    variation: SpatialVariation
    fixed: Values
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[Any, Any]

    @classmethod
    def of(cls, variation: SpatialVariation, fixed: Values, also: Values | None = None) -> Sweep:
        """Find the arrays among a variation's settings and the fixed inputs, and line them up.

        Args:
            variation: The variation, any of whose settings may be an array.
            fixed: Values of inputs, by name. Those that the variation covers are left out.
            also: Further fixed values, from which some of those settings were worked out.

        Returns:
            The sweep, with dimensions in the order in which the arrays were met.
        """
        arrays: dict[Quantity, xr.DataArray] = {}
        quantities_by_name: dict[str, Quantity] = {}

        def collect(label: str, value: Any) -> Any:
            if np.ndim(value):
                quantity = quantity_labelled(label)
                arrays[quantity] = as_swept_array(label, value)
                if not isinstance(value, xr.DataArray):
                    _claim_dimension_name(quantities_by_name, quantity)
            return value

        fixed = {name: value for name, value in fixed.items() if name not in variation.names}
        map_named(fixed, collect, "parameter")
        variation.map_settings(collect)
        if also:
            further = {name: value for name, value in also.items() if name not in fixed}
            map_named(further, collect, "parameter")
            fixed.update(further)
        if not arrays:
            return cls(variation, fixed, (), (), {})

        sizes, coords = _shared_dimensions(arrays)
        _check_dimensions(sizes)

        def line_up(label: str, value: Any) -> Any:
            array = arrays.get(quantity_labelled(label))
            if array is None:
                return value
            absent_dims = [dim for dim in sizes if dim not in array.dims]
            return array.expand_dims(absent_dims).transpose(*sizes).to_numpy()

        fixed = map_named(fixed, line_up, "parameter")
        variation = variation.map_settings(line_up)
        return cls(variation, fixed, tuple(sizes), tuple(sizes.values()), coords)

    def at(self, position: Iterable[int]) -> str:
        """Name one point of the sweep.

        Args:
            position: Its index along each dimension.

        Returns:
            Text such as "K = 2, r = 0.5". A dimension without labels shows the index.
        """
        settings = []
        for dim, index in zip(self.dims, position, strict=True):
            label = self.coords[dim].values[index] if dim in self.coords else index
            if np.isreal(label):
                settings.append(f"{dim} = {label:.4g}")
            else:
                settings.append(f"{dim} = {label}")
        return ", ".join(settings)

    def warning(self, flags: Any, message: str) -> list[Check]:
        """Word a warning that holds at some points of the sweep.

        Args:
            flags: True at each point where it holds. It is broadcast to the sweep's shape.
            message: The warning.

        Returns:
            Nothing if no point is flagged. Otherwise one warning, which names the first flagged
            point unless all are flagged.
        """
        check = Check.of(message)
        flags = np.broadcast_to(flags, self.shape)
        if not flags.any():
            return []
        if flags.all():
            return [check]
        first_point = self.at(np.argwhere(flags)[0])
        if flags.sum() == 1:
            where = f"At {first_point}"
        else:
            where = f"In part of the sweep, as at {first_point}"
        return [check.reworded(f"{where}: {check}", at=first_point, unplaced=check.message)]

    def pieces(self, most: int) -> Iterator[tuple[tuple[slice, ...], Sweep]]:
        """Cut the sweep into smaller sweeps.

        Args:
            most: The most points that a piece may have.

        Yields:
            The slices that place a piece in the whole, and the piece, which has no ``coords``. A
            sweep that is small enough is yielded as it is, with no slices.
        """
        widths = list(self.shape)
        while math.prod(widths) > most:
            longest = int(np.argmax(widths))
            widths[longest] = (widths[longest] + 1) // 2
        if widths == list(self.shape):
            yield (), self
            return
        slices_by_dim = []
        for size, width in zip(self.shape, widths, strict=True):
            slices_by_dim.append([slice(start, start + width) for start in range(0, size, width)])
        for slices in itertools.product(*slices_by_dim):
            yield slices, self._piece(slices)

    def _piece(self, slices: tuple[slice, ...]) -> Sweep:
        def cut(_label: str, value: Any) -> Any:
            if not np.ndim(value):
                return value
            index = []
            for dim_slice, size in zip(slices, value.shape, strict=True):
                # An axis of length 1 is broadcast, so every piece needs all of it.
                index.append(dim_slice if size > 1 else slice(None))
            return value[tuple(index)]

        shape = []
        for dim_slice, size in zip(slices, self.shape, strict=True):
            shape.append(min(dim_slice.stop, size) - dim_slice.start)
        fixed = {name: cut(name, value) for name, value in self.fixed.items()}
        return Sweep(self.variation.map_settings(cut), fixed, self.dims, tuple(shape), {})


def _claim_dimension_name(quantities_by_name: dict[str, Quantity], quantity: Quantity) -> None:
    """Record that a dimension is named after this quantity. Raise InputError if another has it."""
    holder = quantities_by_name.setdefault(quantity.name, quantity)
    if holder != quantity:
        raise InputError(
            f"The arrays for {holder} and for {quantity} would both be called {quantity.name}. "
            "Rename the parameter."
        )


def _shared_dimensions(
    arrays: Mapping[Quantity, xr.DataArray],
) -> tuple[dict[str, int], dict[Any, Any]]:
    """Return the sizes and coordinates of all the arrays' dimensions, on which they must agree."""
    try:
        aligned = xr.align(*arrays.values(), join="exact")
    except ValueError:
        names = ", ".join(quantity.name for quantity in arrays)
        raise InputError(
            f"The arrays for {names} share a dimension but not its length or labels."
        ) from None
    sizes = {}
    coords = {}
    for array in aligned:
        for dim, size in array.sizes.items():
            sizes[str(dim)] = size
        for name, coordinate in array.coords.items():
            coords[name] = coordinate.variable
    return sizes, coords


def _check_dimensions(sizes: Mapping[str, int]) -> None:
    """Raise InputError if a dimension has a reserved name, or the sweep has too many points."""
    clashes = _RESERVED.intersection(sizes)
    if clashes:
        raise InputError(
            f"Results use the name {min(clashes)!r}. Rename that dimension of the sweep."
        )
    if math.prod(sizes.values()) > MAX_SWEEP:
        raise InputError(
            f"The sweep over {', '.join(sizes)} has more than {MAX_SWEEP:,} points. To move "
            "arrays in step, give them as DataArrays with one shared dimension."
        )


def as_swept_array(label: str, value: Any) -> xr.DataArray:
    """Return a swept setting as a DataArray. A plain array gets a dimension named by ``label``."""
    if isinstance(value, xr.DataArray):
        return value
    if np.ndim(value) > 1:
        raise InputError(f"{label} has several dimensions. Name them, with an xarray.DataArray.")
    return xr.DataArray(value, coords={free_dimension_name(label): value})

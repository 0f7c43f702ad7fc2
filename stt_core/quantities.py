"""Numbers, and what is declared about them: units, bounds, role and standing."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import attrs
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stt_core.errors import NAMES_FROM_R, InputError, unknown_name

if TYPE_CHECKING:
    pass

if TYPE_CHECKING:
    import xarray as xr

Array: TypeAlias = NDArray[np.float64]
Values: TypeAlias = Mapping[str, Any]
"""Numbers or plain arrays that broadcast together, by input name."""

Standing: TypeAlias = Literal["published", "inferred", "illustrative", "simulated"]
Role: TypeAlias = Literal["density", "environment", "competition"]
Time: TypeAlias = Literal["discrete", "continuous"]
Over: TypeAlias = Literal["patches", "years", "patches and years"]
Order: TypeAlias = Literal["drawn", "recorded"]

BOUNDS = np.array(["lower", "upper"])
"""The labels of an interval's ends."""


by_value = attrs.cmp_using(eq=np.array_equal, require_same_type=False)


def one_of(what: str, choices: Any) -> Callable[[Any, Any, Any], None]:
    """Make an attrs validator for an optional field whose type is the Literal ``choices``."""

    def check(_instance: Any, _field: Any, value: Any) -> None:
        if value is not None and value not in get_args(choices):
            raise unknown_name(what, str(value), get_args(choices))

    return check


def as_integer(value: Any, what: str = "A count") -> int:
    """Take a whole number of any type. R's numbers arrive as floats."""
    if not isinstance(value, int | float | np.integer | np.floating) or value % 1 != 0:
        raise InputError(f"{what} must be a whole number, not {value!r}.")
    return int(value)


def require_mapping(given: Any) -> Any:
    """Refuse values that have lost their names, as those of an R vector do."""
    if isinstance(given, str | float | int | list) and given != [] and given != "":
        raise InputError(f"Expected values by name, not {given!r}.{NAMES_FROM_R}")
    if isinstance(given, str | list):
        return {}
    return given


def as_setting(value: Any, what: str = "A value") -> Any:
    """Return a finite float, float array or DataArray; ``None`` passes through."""
    if value is None:
        return None
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or an array of them, not {value!r}.") from None
    if numbers.size == 0 or not np.isfinite(numbers).all():
        raise InputError(f"{what} must be finite, not {value!r}.")
    if numbers.ndim == 0:
        return float(numbers)
    if isinstance(value, xr.DataArray):
        return value.astype(float)
    return numbers


@attrs.frozen
class Parameter:
    """A model input with a value, or one still to be estimated (``value`` is ``None``).

    ``standing`` stays ``None`` for a value that the user supplies or estimates. ``start`` is
    where a fit begins: a number, or a formula in the model's variables and ``response`` whose
    median over the rows is taken, such as ``"1/L"``. ``se`` is the value's standard error,
    which intervals then carry.
    """

    value: Any = attrs.field(default=None, converter=as_setting, eq=by_value)
    units: str = ""
    description: str = ""
    standing: Standing | None = attrs.field(
        default=None, kw_only=True, validator=one_of("standing", Standing)
    )
    lower: float = attrs.field(default=-math.inf, kw_only=True)
    upper: float = attrs.field(default=math.inf, kw_only=True)
    start: float | str | None = attrs.field(default=None, kw_only=True)
    se: float | None = attrs.field(default=None, kw_only=True)

    def check(self, name: str) -> None:
        """Refuse a value outside the bounds."""
        if self.se is not None and not (isinstance(self.value, float) and 0 <= self.se < math.inf):
            raise InputError(
                f"The standard error of {name} must be 0 or more, and goes with a single value."
            )
        if self.value is None:
            return
        value = np.asarray(self.value)
        outside = (value < self.lower) | (value > self.upper)
        if outside.any():
            raise InputError(
                f"Parameter {name} must lie between {self.lower:g} and {self.upper:g}, "
                f"not at {value[outside].flat[0]:g}."
            )


@attrs.frozen
class Variable:
    """A model input that varies in space. Its ``role`` decides each term's mechanism."""

    units: str = ""
    description: str = ""
    role: Role | None = attrs.field(default=None, kw_only=True, validator=one_of("role", Role))


def format_number(value: Any) -> str:
    """Return a number for a sentence, to four significant digits."""
    value = float(value)
    if value == 0 or 1e4 <= abs(value) < 1e7:
        return f"{value + 0.0:,.0f}"
    return f"{value:#.4g}".rstrip(".")


def check_level(level: float) -> float:
    """Refuse a confidence level that is not a fraction."""
    if not 0.5 <= level < 1:
        raise InputError(f"The level of an interval is a fraction, such as 0.95; not {level:g}.")
    return level


def base_and_subscripts(name: str) -> tuple[str, tuple[str, ...]]:
    """Split ``a[A,B]``. A plain name has no subscripts."""
    base, bracket, rest = name.partition("[")
    return base, tuple(one.strip() for one in rest[:-1].split(",")) if bracket else ()


def split_names(text: str) -> list[str]:
    """Split a list of names at its commas, but not at those within ``a[A,B]``."""
    return [name.strip() for name in re.split(r",(?![^\[]*\])", text)]


def decimals_for(low: float, high: float, estimate: Any = math.nan) -> int | None:
    """Return the decimal place of the second digit of an interval's half-width, if it has a width.

    A lopsided interval goes by its shorter arm, which may add one digit.
    """
    half = (high - low) / 2
    if not 1e-5 * max(abs(low), abs(high)) < half < math.inf:
        return None
    estimate = float(estimate)
    if low < estimate < high:
        half = max(min(estimate - low, high - estimate), half / 10)
    return 1 - math.floor(math.log10(half))


def format_rounded(value: Any, decimals: int | None) -> str:
    """Give a number to that place; with two digits, if a wide interval would otherwise hide it."""
    value = float(value)
    if decimals is None or not math.isfinite(value) or value == 0:
        return format_number(value)
    size = math.floor(math.log10(abs(value)))
    if decimals < max(-size, min(1 - size, 0)):
        decimals = max(decimals, 1 - size)
    if not -5 < size < 7:
        return f"{value:.{max(decimals + size, 1)}e}"
    return f"{round(value, decimals) + 0.0:{',' * (size > 3)}.{max(decimals, 0)}f}"


def as_texts(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """Accept one text, several or none. R's vectors of length 1 arrive as a lone text."""
    if isinstance(given, str):
        return (given,)
    return () if given is None else tuple(given)


def as_parameters(given: Mapping[str, Any]) -> dict[str, Parameter]:
    """Check parameters, in any of the forms that a model takes."""
    return {name: _as_parameter(name, value) for name, value in require_mapping(given).items()}


def _as_parameter(name: str, given: Any) -> Parameter:
    if isinstance(given, Parameter):
        return given
    if not isinstance(given, Mapping):
        return Parameter(as_setting(given, f"Parameter {name}"))
    if set(given) - {"se"} != {"value"}:
        raise InputError(f"Give parameter {name} a value and its se, as {{ value = 2, se = 0.1 }}.")
    return Parameter(as_setting(given["value"], f"Parameter {name}"), se=given.get("se"))


def as_variables(given: Mapping[str, Any]) -> dict[str, Variable]:
    """Check variables, each of which may be given as just its role."""
    return {
        name: value if isinstance(value, Variable) else Variable(role=value)
        for name, value in given.items()
    }

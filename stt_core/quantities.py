"""Numbers, and what is declared about them: units, bounds, role and standing.

The file has the types, then the functions that check arguments, then parameters and variables, then
the functions that read names and write numbers.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeAlias, get_args

import attrs
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stt_core.errors import NAMES_FROM_R, InputError, unknown_name

Array: TypeAlias = NDArray[np.float64]
Values: TypeAlias = Mapping[str, Any]
"""Numbers or plain arrays that broadcast together, by input name."""

Standing: TypeAlias = Literal["published", "inferred", "illustrative", "simulated"]
"""Where a number or an equation comes from."""

Role: TypeAlias = Literal["density", "environment", "competition"]
"""What an input stands for, which decides the mechanism of its terms."""

Time: TypeAlias = Literal["discrete", "continuous"]
"""Whether a model gives the next value of each state, or its rate of change."""

Over: TypeAlias = Literal["patches", "years", "patches and years"]
"""What an input varies over."""

Order: TypeAlias = Literal["drawn", "recorded"]
"""Whether a table's years are drawn at random, or taken in their recorded order."""

BOUNDS = np.array(["lower", "upper"])
"""The labels of an interval's ends."""

by_value = attrs.cmp_using(eq=np.array_equal, require_same_type=False)
"""The ``eq`` of an attrs field that may hold an array, so that instances can be compared."""

_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")

# An interval has no width to speak of if its half-width is below this fraction of its ends.
_SMALLEST_RELATIVE_HALF_WIDTH = 1e-5


def one_of(what: str, choices: Any) -> Callable[[Any, Any, Any], None]:
    """Make an attrs validator for an optional field that takes one of a few texts.

    Args:
        what: What the error calls the field, such as ``role``.
        choices: A ``Literal`` type that lists the texts.

    Returns:
        A validator that raises ``InputError`` unless the value is one of them, or ``None``.
    """

    def check(_instance: Any, _field: Any, value: Any) -> None:
        if value is not None and value not in get_args(choices):
            raise unknown_name(what, str(value), get_args(choices))

    return check


def as_integer(value: Any, what: str = "A count") -> int:
    """Convert a whole number of any numeric type to an integer, or raise ``InputError``.

    Args:
        value: The number. Floats are accepted, because R's numbers arrive as floats.
        what: The words that begin the error, such as ``The seed``.

    Returns:
        The number as a Python integer.
    """
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not is_number or value % 1 != 0:
        raise InputError(f"{what} must be a whole number, not {value!r}.")
    return int(value)


def require_mapping(given: Any) -> Any:
    """Raise InputError if values that should have names are a bare number, text or list.

    That is how a named R vector arrives in Python.

    Args:
        given: An argument that should hold values by name.

    Returns:
        The argument unchanged, or an empty dictionary for an empty list or text.
    """
    if isinstance(given, str | list) and len(given) == 0:
        return {}
    if isinstance(given, str | float | int | list):
        raise InputError(f"Expected values by name, not {given!r}.{NAMES_FROM_R}")
    return given


def as_setting(value: Any, what: str = "A value") -> Any:
    """Convert a number, or a sweep of numbers, to floats. Raise InputError unless all are finite.

    Args:
        value: A number, an array or list of numbers, a DataArray, or ``None``.
        what: The words that begin the error, such as ``Parameter r``.

    Returns:
        A float, an array of floats or a DataArray of floats. ``None`` is returned as it is.
    """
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


def as_texts(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """Convert one text, several texts or none to a tuple.

    Args:
        given: The texts. A single text is accepted, as an R vector of length 1 arrives as one.

    Returns:
        The texts, in their order. The tuple is empty for ``None``.
    """
    if given is None:
        return ()
    if isinstance(given, str):
        return (given,)
    return tuple(given)


def check_level(level: float) -> float:
    """Raise InputError unless a confidence level is at least 0.5 and below 1.

    Args:
        level: The level as a fraction, such as 0.95.

    Returns:
        The level unchanged.
    """
    if not 0.5 <= level < 1:
        raise InputError(f"The level of an interval is a fraction, such as 0.95; not {level:g}.")
    return level


@attrs.frozen
class Parameter:
    """A model input that has a value, or whose value is still to be estimated.

    Attributes:
        value: A number, an array of numbers to sweep over, or ``None`` if it is to be estimated.
        units: Its units, such as ``1/day``.
        description: What it means, in a few words.
        standing: Where the value comes from: ``"published"``, ``"inferred"``, ``"illustrative"`` or
            ``"simulated"``. It stays ``None`` for a value that the user supplies or estimates.
        lower: The lowest value that is allowed.
        upper: The highest value that is allowed.
        start: Where a fit begins. It is a number, or a formula in the model's variables and
            ``response``, such as ``"1/L"``, whose median over the rows is taken.
        se: The standard error of the value. Intervals then include this uncertainty.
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
        """Raise InputError if the value is outside its bounds, or the standard error is unusable.

        Args:
            name: The parameter's name, for the message.
        """
        if self.se is not None:
            is_single_value = isinstance(self.value, float)
            if not is_single_value or not 0 <= self.se < math.inf:
                raise InputError(
                    f"The standard error of {name} must be 0 or more, and goes with a single value."
                )
        if self.value is None:
            return
        values = np.asarray(self.value)
        is_outside = (values < self.lower) | (values > self.upper)
        if is_outside.any():
            first_outside = values[is_outside].flat[0]
            raise InputError(
                f"Parameter {name} must lie between {self.lower:g} and {self.upper:g}, "
                f"not at {first_outside:g}."
            )


@attrs.frozen
class Variable:
    """A model input that varies in space.

    Attributes:
        units: Its units, such as ``larvae/m2``.
        description: What it means, in a few words.
        role: ``"density"``, ``"environment"`` or ``"competition"``. It decides the mechanism that
            each of the variable's terms is assigned to.
    """

    units: str = ""
    description: str = ""
    role: Role | None = attrs.field(default=None, kw_only=True, validator=one_of("role", Role))


def as_parameters(parameters: Mapping[str, Any]) -> dict[str, Parameter]:
    """Return a ``Parameter`` for each name, from any of the forms that a model takes."""
    return {name: _as_parameter(name, value) for name, value in require_mapping(parameters).items()}


def _as_parameter(name: str, value: Any) -> Parameter:
    if isinstance(value, Parameter):
        return value
    if not isinstance(value, Mapping):
        return Parameter(as_setting(value, f"Parameter {name}"))
    if set(value) not in ({"value"}, {"value", "se"}):
        raise InputError(f"Give parameter {name} a value and its se, as {{ value = 2, se = 0.1 }}.")
    return Parameter(as_setting(value["value"], f"Parameter {name}"), se=value.get("se"))


def as_variables(variables: Mapping[str, Any]) -> dict[str, Variable]:
    """Return a ``Variable`` for each name, which may have been given just a role."""
    converted = {}
    for name, variable_or_role in variables.items():
        if isinstance(variable_or_role, Variable):
            converted[name] = variable_or_role
        else:
            converted[name] = Variable(role=variable_or_role)
    return converted


def base_and_subscripts(name: str) -> tuple[str, tuple[str, ...]]:
    """Split a name at its brackets.

    Args:
        name: A name such as ``a[A,B]``, or a plain name.

    Returns:
        The base and the subscripts, such as ``("a", ("A", "B"))``. A plain name has no subscripts.
    """
    base, bracket, after_bracket = name.partition("[")
    if not bracket:
        return base, ()
    within_brackets = after_bracket[:-1]
    return base, tuple(subscript.strip() for subscript in within_brackets.split(","))


def split_names(text: str) -> list[str]:
    """Split a list of names at its commas, but not at the commas within brackets.

    Args:
        text: Names such as ``r, a[A,B]``.

    Returns:
        The names, without the spaces around them.
    """
    return [name.strip() for name in _COMMA_OUTSIDE_BRACKETS.split(text)]


def format_number(value: Any) -> str:
    """Write a number for a sentence.

    Args:
        value: Any single number.

    Returns:
        The number to four significant digits, such as ``0.5000``. Zero, and sizes from ten thousand
        up to ten million, are written as whole numbers, such as ``12,346``.
    """
    value = float(value)
    if value == 0:
        return "0"
    if 1e4 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:#.4g}".rstrip(".")


def decimals_for(low: float, high: float, estimate: Any = math.nan) -> int | None:
    """Choose how many decimals to show for an estimate and its interval.

    Args:
        low: The interval's lower end.
        high: Its upper end.
        estimate: The estimate, if there is one. A lopsided interval then goes by its shorter arm,
            which may add one digit.

    Returns:
        The decimal place of the second significant digit of the half-width, which is negative for
        tens, hundreds and so on. It is ``None`` if the width is negligible or not finite.
    """
    half_width = (high - low) / 2
    negligible = _SMALLEST_RELATIVE_HALF_WIDTH * max(abs(low), abs(high))
    if not negligible < half_width < math.inf:
        return None
    estimate = float(estimate)
    if low < estimate < high:
        shorter_arm = min(estimate - low, high - estimate)
        half_width = max(shorter_arm, half_width / 10)
    return 1 - math.floor(math.log10(half_width))


def format_rounded(value: Any, decimals: int | None) -> str:
    """Write a number to the decimal place that suits its interval.

    Args:
        value: Any single number.
        decimals: The place from ``decimals_for``. With ``None``, ``format_number`` is used.

    Returns:
        The rounded number. It keeps two significant digits if a wide interval would otherwise hide
        it. Sizes below 0.0001, or from ten million up, are in scientific notation.
    """
    value = float(value)
    if decimals is None or not math.isfinite(value) or value == 0:
        return format_number(value)
    exponent = math.floor(math.log10(abs(value)))
    first_digit_place = -exponent
    second_digit_place = 1 - exponent
    # One digit is enough below 10, but a larger number needs two.
    fewest_decimals = first_digit_place if exponent < 1 else second_digit_place
    if decimals < fewest_decimals:
        decimals = second_digit_place
    if not -5 < exponent < 7:
        mantissa_decimals = max(decimals + exponent, 1)
        return f"{value:.{mantissa_decimals}e}"
    rounded = round(value, decimals) + 0.0  # Adding 0 turns -0.0 into 0.0.
    thousands_separator = "," if exponent > 3 else ""
    decimals_shown = max(decimals, 0)
    return f"{rounded:{thousands_separator}.{decimals_shown}f}"

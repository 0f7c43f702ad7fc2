"""The base of the classes that describe a study's sections, and the checking of their keys.

Each key is declared once, as a typed field with its meaning. That declaration checks study files
and Python arguments, and makes the commands' options and the manual's table of keys.

A key's type may allow several forms. For example, ``float | Sequence[float] | None`` has the forms
``float`` and ``Sequence[float]``. A "table" here is a TOML table, which holds values by name.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from types import NoneType, UnionType
from typing import (
    Any,
    ClassVar,
    Literal,
    NamedTuple,
    NewType,
    Self,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import attrs

from stt_core.errors import NAMES_FROM_R, InputError, unknown_name

Limit = NewType("Limit", float)
"""The type of a key whose number may be infinite. Any other number must be finite."""

_SCALAR_DESCRIPTIONS = {
    str: "text in quotes",
    float: "a finite number",
    Limit: "a number",
    int: "a whole number",
    bool: "true or false",
}

_FINITE_BELOW = 1e308  # Unlike math.isfinite, a comparison also copes with a huge integer.


class Key(NamedTuple):
    """One key of a section.

    Attributes:
        name: Its name in a study file and in Python.
        type: The type annotation of its field.
        default: Its default value, or ``attrs.NOTHING`` if it has none.
        meaning: A sentence for the manual and for a command's help.
        option: Its option on the command line, or ``None`` if it has none.
        metavar: What that option's help calls the value.
        in_files: Whether a study file may have it. The other keys are for Python alone.
    """

    name: str
    type: Any
    default: Any
    meaning: str
    option: str | None
    metavar: str
    in_files: bool

    @property
    def is_needed(self) -> bool:
        """Whether the key must be given, because it has no default."""
        return self.default is attrs.NOTHING


def key(
    default: Any, meaning: str, metavar: str = "", *, option: str | None = "", in_files: bool = True
) -> Any:
    """Declare a field of a ``Question``, or of another section, as a key of a study file.

    The field's type annotation decides which values are accepted.

    Args:
        default: The value if the key is left out. With ``attrs.NOTHING``, it must be given.
        meaning: A sentence for the manual and for a command's help.
        metavar: What a command's help calls the value, such as ``COLUMN``.
        option: Its option on the command line, or ``None`` for no option. By default the option is
            named after the key.
        in_files: If false, the key is for Python alone, and has no option either.

    Returns:
        An attrs field.

    Examples:
        >>> import attrs
        >>> import xarray as xr
        >>> import stt_core as stt
        >>> @attrs.frozen(kw_only=True)
        ... class IsAbove(stt.Question):
        ...     threshold: float = stt.key(1.0, "The density that the mean must exceed.")
        ...
        ...     def answer(self, model, variation):
        ...         return xr.Dataset({"is_above": variation.mean_of("N") > self.threshold})
        >>> IsAbove.of({"threshold": 5})
        IsAbove(threshold=5.0)
    """
    if default == {}:
        default = attrs.Factory(dict)  # So that instances do not share one dictionary.
    metadata = {"meaning": meaning, "metavar": metavar, "option": option, "in_files": in_files}
    return attrs.field(default=default, metadata=metadata)


def keys_of(kind: type[Section]) -> dict[str, Key]:
    """List the keys of a section.

    Args:
        kind: A subclass of ``Section``.

    Returns:
        Each key by name, in the order of the fields. The dictionary is cached: do not change it.
    """
    return _cached_keys_of(kind)  # type: ignore[arg-type]


@cache
def _cached_keys_of(section_class: type) -> dict[str, Key]:
    annotations = get_type_hints(section_class)
    keys = {}
    for field in attrs.fields(section_class):
        default = field.default
        if isinstance(default, attrs.Factory):  # type: ignore[arg-type]
            default = {}

        in_files = field.metadata.get("in_files", True)
        option = field.metadata.get("option", "")
        if not in_files:
            option = None
        elif option == "":
            option = "--" + field.name.replace("_", "-")

        keys[field.name] = Key(
            name=field.name,
            type=annotations[field.name],
            default=default,
            meaning=field.metadata.get("meaning", ""),
            option=option,
            metavar=field.metadata.get("metavar", ""),
            in_files=in_files,
        )
    return keys


@attrs.frozen(kw_only=True, eq=False)
class Section:
    """A set of keys, such as one section of a study file. A subclass declares each with ``key``.

    Attributes:
        heading: The section's name in a study file, which errors quote.
    """

    heading: ClassVar[str] = ""

    @classmethod
    def of(cls, given: Mapping[str, Any] | Self, *, from_file: bool = False) -> Self:
        """Make the section, after checking the keys and their values.

        Args:
            given: Values by key, where ``None`` stands for the default; or a ready-made section.
            from_file: Whether the values come from a study file, where keys that are for Python
                alone are not allowed.

        Returns:
            The section.

        Raises:
            InputError: If a key is unknown or missing, or a value has the wrong type.
        """
        section: Self = check_value(given, cls, cls.heading, from_file)
        return section

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Make the section from a function's arguments.

        Args:
            arguments: Values by name. Those that are not keys of this section are ignored.

        Returns:
            The section, with its values checked.
        """
        values = {name: value for name, value in arguments.items() if name in keys_of(cls)}
        section: Self = check_value(values, cls, place="", from_file=False)
        return section

    def changed(self, keys: Mapping[str, Any]) -> Self:
        """Copy the section, with new values for some keys.

        Args:
            keys: The new values by key. ``None`` puts a key back to its default.

        Returns:
            The new section, with its values checked.
        """
        return self.of({**self.given(), **keys})

    def given(self, among: Collection[str] | None = None) -> dict[str, Any]:
        """Collect the keys whose values differ from their defaults.

        Args:
            among: The names of the keys to consider. By default, all of them.

        Returns:
            Their values, by key.
        """
        values = {}
        for name, declared_key in keys_of(type(self)).items():
            if among is not None and name not in among:
                continue
            value = getattr(self, name)
            default = declared_key.default
            # The types are compared first, since == on an array or a table gives no single answer.
            is_default = type(value) is type(default) and value == default
            if not is_default:
                values[name] = value
        return values

    def refuse(self, names: Collection[str], reason: str) -> None:
        """Raise InputError if any of some keys differs from its default.

        Args:
            names: The keys that must not be given.
            reason: The rest of the message, which begins with the name of the first such key.
        """
        refused_names = list(self.given(names))
        if refused_names:
            raise InputError(f"{refused_names[0]} {reason}")

    def allow_only(self, names: Collection[str], what: str) -> None:
        """Raise InputError if any key but these differs from its default.

        Args:
            names: The keys that may be given.
            what: What the other keys have no meaning for, to complete the message.
        """
        other_names = self.given().keys() - set(names)
        self.refuse(other_names, f"has no meaning for {what}. Remove it.")


def origin_of(form: Any) -> Any:
    """Return a generic type without its arguments, or ``None`` for a type that is not generic.

    Any list or tuple counts as a ``Sequence``, and a dict as a ``Mapping``.
    """
    origin = get_origin(form)
    if origin in (list, tuple):
        return Sequence
    if origin is dict:
        return Mapping
    return origin


def forms_of(annotation: Any) -> list[Any]:
    """Return the alternatives that a type allows, apart from ``None``."""
    if origin_of(annotation) in (Union, UnionType):
        alternatives = get_args(annotation)
    else:
        alternatives = (annotation,)
    return [form for form in alternatives if form is not NoneType]


def is_section(form: Any) -> bool:
    """Say whether a type is a section, which a file holds as a table of keys."""
    return isinstance(form, type) and issubclass(form, Section)


def _is_table(form: Any) -> bool:
    return origin_of(form) is Mapping or is_section(form)


def describe_type(annotation: Any) -> str:
    """Return what a file may hold for a type, in words such as "a finite number or a table"."""
    forms = forms_of(annotation)
    descriptions = []
    for form in forms:
        description = _form_in_words(form)
        if description and description not in descriptions:
            descriptions.append(description)
    if not descriptions:
        return f"a {forms[0].__name__}"
    return " or ".join(descriptions)


def _form_in_words(form: Any) -> str:
    """Return what a file holds for one form, or "" if only Python can give that form."""
    if _is_table(form):
        return "a table"
    if origin_of(form) is Sequence:
        return "a list"
    if origin_of(form) is Literal:
        return _SCALAR_DESCRIPTIONS[str]
    return _SCALAR_DESCRIPTIONS.get(form, "")


def _takes_only_a_table(annotation: Any) -> bool:
    """Say whether a table is the only thing that a file could hold for a type."""
    file_forms = [form for form in forms_of(annotation) if _form_in_words(form)]
    return bool(file_forms) and all(_is_table(form) for form in file_forms)


def _has_form(value: Any, form: Any) -> bool:
    """Say whether a value has a form. The contents of a list or a table are not looked at."""
    origin = origin_of(form)
    if is_section(form):
        return isinstance(value, (form, Mapping))
    if origin is Mapping:
        return isinstance(value, Mapping)
    if origin is Sequence:
        if not isinstance(value, Iterable) or isinstance(value, str | Mapping):
            return False
        return getattr(value, "ndim", 1) == 1
    if form in (int, float, Limit):
        return _is_number_of_form(value, form)
    if form is Any:
        return True
    if origin is Literal:
        return isinstance(value, str)
    return isinstance(value, origin or form)


def _is_number_of_form(value: Any, form: Any) -> bool:
    """Say whether a value is a number that suits ``int``, ``float`` or ``Limit``."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    if value in (-math.inf, math.inf):
        return form is Limit
    if not abs(value) < _FINITE_BELOW:  # This also rejects NaN.
        return False
    if form is int:
        return value % 1 == 0
    return True


def check_value(value: Any, kind: Any, place: str, from_file: bool) -> Any:
    """Check a value against a type, and convert it to that type.

    Args:
        value: What the user gave.
        kind: The type annotation of its key, or a subclass of ``Section``.
        place: Where the value is, for messages, such as ``averaging.seed``.
        from_file: Whether the value comes from a study file.

    Returns:
        The converted value. A list becomes a tuple, a number becomes an ``int`` or a ``float``, and
        a table becomes a dictionary or a section.

    Raises:
        InputError: If the value does not suit the type.
    """
    if getattr(value, "shape", None) == ():  # A single value from NumPy or xarray.
        value = value.item()
    if value is None and NoneType in get_args(kind):
        return None

    forms = [form for form in forms_of(kind) if _has_form(value, form)]
    if not forms:
        return _checked_loosely(value, kind, place, from_file)
    for form in forms:
        if type(value) is form and form not in _SCALAR_DESCRIPTIONS:
            return value  # Such as a Dataset, which would otherwise be taken for a mapping.

    form = forms[0]
    if is_section(form) and isinstance(value, Mapping):
        # A table may be one section, or hold a section for each name. Its keys tell which.
        has_section_keys = not value.keys().isdisjoint(keys_of(form))
        if len(forms) == 1 or has_section_keys:
            return _checked_section(value, form, place, from_file)
        form = forms[1]
    return _converted_to_form(value, form, place, from_file)


def _checked_loosely(value: Any, annotation: Any, place: str, from_file: bool) -> Any:
    """Accept an empty list for a table, or one element for a list. Otherwise raise InputError."""
    is_empty_list = isinstance(value, list) and not value
    if is_empty_list and not from_file:  # This is how R's list() arrives.
        return check_value({}, annotation, place, from_file)

    for form in forms_of(annotation):
        if origin_of(form) is not Sequence:
            continue
        element_forms = forms_of(get_args(form)[0])
        if any(_has_form(value, element_form) for element_form in element_forms):
            return check_value([value], form, place, from_file)

    message = f"{place} must be {describe_type(annotation)}, not {value!r}."
    if not from_file and _takes_only_a_table(annotation):
        message += NAMES_FROM_R
    raise InputError(message)


def _converted_to_form(value: Any, form: Any, place: str, from_file: bool) -> Any:
    """Convert a value that has this form, and check whatever it contains."""
    origin = origin_of(form)
    type_arguments = get_args(form)
    if origin is Mapping:
        return {
            name: check_value(element, type_arguments[1], f"{place}.{name}", from_file)
            for name, element in value.items()
        }
    if origin is Sequence:
        return tuple(check_value(element, type_arguments[0], place, from_file) for element in value)
    if origin is Literal and value not in type_arguments:
        key_name = place.split(".")[-1]
        raise unknown_name(key_name.replace("_", " "), value, type_arguments)
    if form is int:
        return int(value)
    if form in (float, Limit):
        return float(value)
    return value


def _checked_section(
    table: Mapping[str, Any], section_class: type, place: str, from_file: bool
) -> Any:
    """Make a section from a table, after checking each of the table's keys and values."""
    keys = keys_of(section_class)
    if from_file:
        keys = {name: declared for name, declared in keys.items() if declared.in_files}

    values = {}
    for name, value in table.items():
        if name not in keys:
            what = f"key in [{place}]" if place else "key"
            raise unknown_name(what, str(name), keys)
        if value is not None:
            place_of_key = f"{place}.{name}".lstrip(".")
            values[name] = check_value(value, keys[name].type, place_of_key, from_file)

    missing = [name for name, declared in keys.items() if declared.is_needed and name not in values]
    if missing:
        raise InputError(f"[{place}] needs {' and '.join(missing)}.")
    return section_class(**values)

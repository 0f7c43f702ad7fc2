"""The base of the classes that describe a study's sections.

Each key is declared once, as a typed field with its meaning. That declaration checks study files
and Python arguments, and makes the commands' options and the manual's table of keys.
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
"""A number that may be infinite. Any other must be finite."""

_WORDS = {
    str: "text in quotes",
    float: "a finite number",
    Limit: "a number",
    int: "a whole number",
    bool: "true or false",
}


class Key(NamedTuple):
    """One key of a section.

    Attributes:
        option: Its option on the command line, or ``None`` if it has none.
        metavar: What that option's help calls the value.
        in_files: Whether a study file may have it. The others are for Python alone.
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
        """Whether it has no default."""
        return self.default is attrs.NOTHING


def key(
    default: Any, meaning: str, metavar: str = "", *, option: str | None = "", in_files: bool = True
) -> Any:
    """Declare a key. Its option is named after it, unless ``option`` says otherwise."""
    if default == {}:
        default = attrs.Factory(dict)
    about = {"meaning": meaning, "metavar": metavar, "option": option, "in_files": in_files}
    return attrs.field(default=default, metadata=about)


def keys_of(kind: type[Section]) -> dict[str, Key]:
    """List the keys of a section."""
    return _keys_of(kind)  # type: ignore[arg-type]


@cache
def _keys_of(kind: type) -> dict[str, Key]:
    types = get_type_hints(kind)
    keys = {}
    for field in attrs.fields(kind):
        about = field.metadata
        name = field.name
        default = {} if isinstance(field.default, attrs.Factory) else field.default  # type: ignore[arg-type]
        in_files = about.get("in_files", True)
        option = about.get("option", "")
        if option is None or not in_files:
            option = None
        else:
            option = option or f"--{name}".replace("_", "-")
        meaning = about.get("meaning", "")
        metavar = about.get("metavar", "")
        keys[name] = Key(name, types[name], default, meaning, option, metavar, in_files)
    return keys


@attrs.frozen(kw_only=True, eq=False)
class Section:
    """A set of keys. ``heading`` is its name in a study file."""

    heading: ClassVar[str] = ""

    @classmethod
    def of(cls, given: Mapping[str, Any] | Self, *, from_file: bool = False) -> Self:
        """Check keys and their values, and make the section. ``None`` stands for the default."""
        made: Self = checked(given, cls, cls.heading, from_file)
        return made

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Make the section from those of a function's arguments that are its keys."""
        own = {name: value for name, value in arguments.items() if name in keys_of(cls)}
        made: Self = checked(own, cls, "", False)
        return made

    def changed(self, keys: Mapping[str, Any]) -> Self:
        """Check further keys, and put them in the place of this section's own."""
        return self.of({**self.given(), **keys})

    def given(self, among: Collection[str] | None = None) -> dict[str, Any]:
        """Collect the keys that are not at their defaults: all, or those ``among`` some names."""
        found = {}
        for name, one in keys_of(type(self)).items():
            value = getattr(self, name)
            is_default = type(value) is type(one.default) and value == one.default
            if not is_default and (among is None or name in among):
                found[name] = value
        return found

    def refuse(self, names: Collection[str], reason: str) -> None:
        """Refuse any of these keys that is given. ``reason`` follows the key's name."""
        for name in self.given(names):
            raise InputError(f"{name} {reason}")

    def allow_only(self, names: Collection[str], what: str) -> None:
        """Refuse any other key that is given, since it has no meaning for ``what``."""
        self.refuse(self.given().keys() - set(names), f"has no meaning for {what}. Remove it.")


def origin_of(form: Any) -> Any:
    """Give a type without its arguments. Any list or tuple is a sequence, and a dict a mapping."""
    origin = get_origin(form)
    return {list: Sequence, tuple: Sequence, dict: Mapping}.get(origin, origin)


def forms_of(kind: Any) -> list[Any]:
    """List the alternatives in a type, apart from ``None``."""
    if origin_of(kind) in (Union, UnionType):
        every = get_args(kind)
    else:
        every = (kind,)
    return [form for form in every if form is not NoneType]


def has_keys(form: Any) -> bool:
    """Say whether a type is written as a table of keys."""
    return isinstance(form, type) and issubclass(form, Section)


def in_words(kind: Any) -> str:
    """Name what a file may hold for this type, such as "a finite number or a table"."""
    words = []
    for form in forms_of(kind):
        origin = origin_of(form)
        if origin is Mapping or has_keys(form):
            words.append("a table")
        else:
            plain = str if origin is Literal else form
            words.append("a list" if origin is Sequence else _WORDS.get(plain, ""))
    return " or ".join(dict.fromkeys(filter(None, words))) or f"a {forms_of(kind)[0].__name__}"


def _takes_only_a_table(kind: Any) -> bool:
    """Say whether a table is the only thing that a file could hold for this type."""
    forms = forms_of(kind)
    has_table = any(origin_of(form) is Mapping or has_keys(form) for form in forms)
    has_other = any(origin_of(form) in (Sequence, Literal) or form in _WORDS for form in forms)
    return has_table and not has_other


def _fits(value: Any, form: Any) -> bool:
    """Say whether a value has this form on the outside, whatever it holds."""
    origin = origin_of(form)
    if origin is Mapping or (has_keys(form) and not isinstance(value, form)):
        return isinstance(value, Mapping)
    if origin is Sequence:
        return (
            isinstance(value, Iterable)
            and not isinstance(value, str | Mapping)
            and (getattr(value, "ndim", 1) == 1)
        )
    if form in (int, float, Limit):
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if not is_number or not abs(value) < 1e308:
            return is_number and form is Limit and value in (-math.inf, math.inf)
        return form is not int or value % 1 == 0
    return form is Any or isinstance(value, str if origin is Literal else origin or form)


def checked(value: Any, kind: Any, place: str, from_file: bool) -> Any:
    """Check a value against its type, and give it in the plain form that the type names."""
    if getattr(value, "shape", None) == ():  # NumPy's and xarray's single values.
        value = value.item()
    if value is None and NoneType in get_args(kind):
        return None
    forms = [form for form in forms_of(kind) if _fits(value, form)]
    if not (forms or from_file) and isinstance(value, list) and not value:  # R's list().
        return checked({}, kind, place, from_file)
    if not forms:
        for form in forms_of(kind):  # A lone item will do for a list of one.
            if origin_of(form) is Sequence and any(
                _fits(value, item) for item in forms_of(get_args(form)[0])
            ):
                return checked([value], form, place, from_file)
        if not from_file and _takes_only_a_table(kind):
            hint = NAMES_FROM_R
        else:
            hint = ""
        raise InputError(f"{place} must be {in_words(kind)}, not {value!r}.{hint}")
    if any(type(value) is form for form in forms if form not in _WORDS):
        return value  # Such as a Dataset, which is a mapping too.
    form = forms[0]
    if has_keys(form) and isinstance(value, Mapping):
        # One section, or one for each name? The keys tell which.
        if len(forms) == 1 or value.keys() & keys_of(form).keys():
            return _section(value, form, place, from_file)
        form = forms[1]
    origin = origin_of(form)
    inner = get_args(form)
    if origin is Mapping:
        return {k: checked(v, inner[1], f"{place}.{k}", from_file) for k, v in value.items()}
    if origin is Sequence:
        return tuple(checked(item, inner[0], place, from_file) for item in value)
    if origin is Literal and value not in inner:
        raise unknown_name(place.rpartition(".")[2].replace("_", " "), value, inner)
    if form is int:
        return int(value)
    if form in (float, Limit):
        return float(value)
    return value


def _section(given: Mapping[str, Any], kind: type, place: str, from_file: bool) -> Any:
    keys = {name: one for name, one in keys_of(kind).items() if one.in_files or not from_file}
    values = {}
    for name, value in given.items():
        if name not in keys:
            raise unknown_name(f"key in [{place}]" if place else "key", str(name), keys)
        if value is not None:
            values[name] = checked(value, keys[name].type, f"{place}.{name}".lstrip("."), from_file)
    missing = [k for k, one in keys.items() if one.is_needed and k not in values]
    if missing:
        raise InputError(f"[{place}] needs {' and '.join(missing)}.")
    return kind(**values)

"""Making a command's options from the keys of a study's sections."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import wraps
from itertools import zip_longest
from typing import Annotated, Any, Literal, NamedTuple, get_args

from typer import Option
from typer.models import ArgumentInfo, OptionInfo

from stt_core.errors import InputError
from stt_core.routes import in_a_command
from stt_core.sections import Key, forms_of, is_section, keys_of, origin_of
from stt_registry.cli.key_values import parse_key_value
from stt_registry.options import KeysOf, StandsFor
from stt_registry.study_document import section_named


class KeyOption(NamedTuple):
    """A key that becomes an option.

    Attributes:
        path: The key's name, after that of any table of keys that it lies in.
        key: Its declaration, with the option that this command gives it.
    """

    path: tuple[str, ...]
    key: Key

    @property
    def is_nested(self) -> bool:
        """Whether the key lies in a table of keys."""
        return len(self.path) > 1


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that Typer sees an option for each key of an argument marked ``KeysOf``.

    The wrapper gathers those options into a dict again, and passes that as the argument.
    """
    parameters: list[inspect.Parameter] = []
    # For each marked argument, its options, by the names of the wrapper's own parameters.
    options_by_argument: dict[str, dict[str, KeyOption]] = {}
    for parameter in _parameters_of(command):
        marks = _marks_on(parameter, KeysOf)
        if not marks:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
            continue
        options = {}
        for option in options_of(marks[0]):
            name = "_".join([parameter.name, *option.path])
            options[name] = option
        options_by_argument[parameter.name] = options
        parameters += [_typer_parameter(name, option.key) for name, option in options.items()]

    @wraps(command)
    @in_a_command(_options_by_key(command))
    def wrapper(**arguments: Any) -> None:
        for argument, options in options_by_argument.items():
            typed = {name: arguments.pop(name) for name in options}
            arguments[argument] = _gather_keys(typed, options)
        command(**arguments)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    del wrapper.__wrapped__  # Typer must read the wrapper's signature, and not the command's.
    return wrapper


def _gather_keys(typed: Mapping[str, Any], options: Mapping[str, KeyOption]) -> dict[str, Any]:
    """Return the keys of the options that were typed, nested as a study file would have them."""
    keys: dict[str, Any] = {}
    for name, option in options.items():
        if typed[name] in (None, [], ()):
            continue
        value = parse_key_value(typed[name], option.key)
        if option.is_nested:
            table_name, key_name = option.path
            keys.setdefault(table_name, {})[key_name] = value
        else:
            (key_name,) = option.path
            keys[key_name] = value
    _require_needed_nested_keys(keys, options.values())
    return keys


def _require_needed_nested_keys(keys: Mapping[str, Any], options: Iterable[KeyOption]) -> None:
    """Raise InputError, naming the options, if a table of keys lacks one that it needs."""
    nested_keys = {option.path: option.key for option in options if option.is_nested}
    for (table_name, key_name), key in nested_keys.items():
        if key.is_needed and table_name in keys and key_name not in keys[table_name]:
            first_typed = next(iter(keys[table_name]))
            typed_option = nested_keys[table_name, first_typed].option
            raise InputError(f"{typed_option} needs {key.option} too.")


def _parameters_of(command: Callable[..., None]) -> Iterable[inspect.Parameter]:
    return inspect.signature(command, eval_str=True).parameters.values()


def _marks_on(parameter: inspect.Parameter, mark_type: type) -> list[Any]:
    """Return the marks of one type in a parameter's ``Annotated[...]``."""
    return [mark for mark in get_args(parameter.annotation) if isinstance(mark, mark_type)]


def _key_options_in(command: Callable[..., None]) -> Iterator[KeyOption]:
    for parameter in _parameters_of(command):
        for mark in _marks_on(parameter, KeysOf):
            yield from options_of(mark)


def _options_by_key(command: Callable[..., None]) -> dict[str, str]:
    """Return the option that stands for each key, or for each argument of a Python function."""
    options: dict[str, str] = {}
    for parameter in _parameters_of(command):
        if _marks_on(parameter, KeysOf) or _marks_on(parameter, ArgumentInfo):
            continue
        option = _option_name(parameter)
        options[parameter.name] = option
        for mark in _marks_on(parameter, StandsFor):
            options[mark.key] = option
    for path, key in _key_options_in(command):
        options[".".join(path)] = str(key.option)
        options.setdefault(path[0], str(key.option))  # A table of keys goes by its first option.
    return options


def _option_name(parameter: inspect.Parameter) -> str:
    """Return the option of an ordinary parameter, such as ``--out``."""
    for mark in _marks_on(parameter, OptionInfo):
        # Inside Annotated, Typer keeps the first name of Option("--dir") as its default.
        if isinstance(mark.default, str) and mark.default:
            return mark.default
    return "--" + parameter.name.replace("_", "-")


def with_implied_values(arguments: Sequence[str], command: Callable[..., None]) -> list[str]:
    """Add "true" after any option that takes a list or true, and has been typed with no value.

    This is needed because Typer has no options whose value may be left out.
    """
    may_stand_alone = []
    for _, key in _key_options_in(command):
        _, *other_forms = forms_of(key.type)
        if bool in other_forms and _is_repeatable(key):
            may_stand_alone.append(key.option)
    words = []
    for word, next_word in zip_longest(arguments, arguments[1:], fillvalue="--"):
        words.append(word)
        if word in may_stand_alone and next_word.startswith("--"):
            words.append("true")
    return words


def options_of(wanted: KeysOf) -> Iterator[KeyOption]:
    """List the keys that become options. In a table of keys, the first takes the table's option."""
    for name, key in keys_of(section_named(wanted.section)).items():
        if not key.option or name in wanted.but:
            continue
        if wanted.only and name not in wanted.only:
            continue
        if wanted.renamed and name in wanted.renamed:
            key = key._replace(option=wanted.renamed[name])
        form = forms_of(key.type)[0]
        if not is_section(form):
            yield KeyOption((name,), key)
            continue
        first_key, *other_keys = keys_of(form).values()
        first_key = first_key._replace(option=key.option, meaning=key.meaning)
        yield KeyOption((name, first_key.name), first_key)
        for other_key in other_keys:
            option = f"{key.option}-{other_key.name}"
            yield KeyOption((name, other_key.name), other_key._replace(option=option))


def _is_repeatable(key: Key) -> bool:
    """Say whether a key can be a mapping, or is first of all a list."""
    forms = forms_of(key.type)
    can_be_mapping = any(origin_of(form) is Mapping for form in forms)
    return can_be_mapping or origin_of(forms[0]) is Sequence


def _typer_parameter(name: str, key: Key) -> inspect.Parameter:
    """Make the parameter from which Typer builds a key's option and its help."""
    forms = forms_of(key.type)
    help_text = key.meaning
    flags = str(key.option)
    value_type: Any = str
    if forms[0] is bool:
        value_type = bool
        if key.default is None:
            flags += "/--no-" + flags.removeprefix("--")
    elif _is_repeatable(key):
        value_type = list[str]
        help_text += " Repeatable."
    elif key.default and not key.is_needed:
        if forms == [float]:
            help_text += f" By default, {key.default:g}."
        else:
            help_text += f" By default, {key.default}."

    metavar = key.metavar or None
    if metavar is None and origin_of(forms[0]) is Literal:
        metavar = "|".join(get_args(forms[0]))
    option = Option(flags, metavar=metavar, help=help_text, show_default=False)
    annotation = Annotated[value_type | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )

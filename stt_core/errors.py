"""The package's errors and warnings, and the messages for names that are not recognised."""

import difflib
from collections.abc import Collection, Iterable, Sequence

_MOST_NAMES_LISTED = 20
_MOST_NAMES_SEARCHED_IN_TURN = 100  # With more, it is quicker to build a set first.

NAMES_FROM_R = " From R, write list(a = 1): the names in c(a = 1) do not reach Python."


class InputError(ValueError):
    """Bad input. The message names the file, row, column or option, and says how to mend it."""


class MissingPluginError(InputError, ImportError):
    """Something was asked for that lives in a plugin, and the plugin cannot be loaded."""


class ScaleTransitionWarning(UserWarning):
    """Something to check in a result. The result's ``warnings`` attribute holds the same text."""


def near_matches(name: str, choices: Sequence[str]) -> str:
    """Return a sentence that suggests the choices resembling ``name``, or "" if none does."""
    folded_choices = [choice.casefold() for choice in choices]
    folded_matches = set(difflib.get_close_matches(name.casefold(), folded_choices))
    suggestions = [repr(choice) for choice in choices if choice.casefold() in folded_matches]
    if not suggestions:
        return ""
    return f" Did you mean {' or '.join(suggestions)}?"


def unknown_name(what: str, name: str, known: Iterable[str]) -> InputError:
    """Build the error for a name that is not recognised.

    Args:
        what: The kind of name, such as ``parameter``.
        name: The name that the user gave.
        known: The names that would have been accepted.

    Returns:
        An error to raise. It suggests any near matches, and lists the first 20 known names.
    """
    choices = [str(choice) for choice in known]
    message = f"Unknown {what} {name!r}.{near_matches(name, choices)}"
    if not choices:
        return InputError(f"{message} There are none to choose from.")
    listed_choices = ", ".join(choices[:_MOST_NAMES_LISTED])
    ending = ", ..." if len(choices) > _MOST_NAMES_LISTED else "."
    return InputError(f"{message} Choose from: {listed_choices}{ending}")


def require_known(what: str, names: Iterable[str], known: Collection[str]) -> None:
    """Raise InputError for the first of some names that is not recognised.

    Args:
        what: The kind of name, such as ``parameter``.
        names: The names that the user gave.
        known: The names that are accepted.
    """
    accepted = known
    if len(known) > _MOST_NAMES_SEARCHED_IN_TURN:
        accepted = set(known)
    for name in names:
        if name not in accepted:
            raise unknown_name(what, name, known)

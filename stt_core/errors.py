"""How the package says that something is wrong."""

import difflib
from collections.abc import Collection, Iterable, Sequence

_MOST_NAMES_LISTED = 20

NAMES_FROM_R = " From R, write list(a = 1): the names in c(a = 1) do not reach Python."


class InputError(ValueError):
    """Bad input. The message names the file, row, column or option, and the mend."""


class ScaleTransitionWarning(UserWarning):
    """Something to check in a result, whose ``warnings`` attribute holds the same text."""


def near_matches(name: str, choices: Sequence[str]) -> str:
    """Offer the choices that resemble ``name``, as a sentence to append; empty if none does."""
    close = set(difflib.get_close_matches(name.casefold(), [c.casefold() for c in choices]))
    near = [choice for choice in choices if choice.casefold() in close]
    if near:
        return f" Did you mean {' or '.join(map(repr, near))}?"
    return ""


def unknown_name(what: str, name: str, known: Iterable[str]) -> InputError:
    """Build the error for a name that is not among ``known``, offering its near matches."""
    choices = [str(choice) for choice in known]
    message = f"Unknown {what} {name!r}.{near_matches(name, choices)}"
    if not choices:
        return InputError(f"{message} There are none to choose from.")
    more = ", ..." if len(choices) > _MOST_NAMES_LISTED else "."
    return InputError(f"{message} Choose from: {', '.join(choices[:_MOST_NAMES_LISTED])}{more}")


def require_known(what: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first of ``names`` that is not among ``known``."""
    members = set(known) if len(known) > 100 else known
    for name in names:
        if name not in members:
            raise unknown_name(what, name, known)


class MissingPluginError(InputError, ImportError):
    """Something was asked for that lives in a plugin, and the plugin cannot be loaded."""

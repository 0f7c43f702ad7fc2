"""Options that several commands share."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option


class KeysOf(NamedTuple):
    """Marks an argument that gathers the options made from a section's keys.

    Attributes:
        section: The section's heading in a study file, such as ``"averaging"``.
        only: The keys that become options. By default, all do.
        but: Keys to leave out.
        renamed: Another option for some keys, by key, where two sections would have the same one.
    """

    section: str
    only: Collection[str] = ()
    but: Collection[str] = ()
    renamed: Mapping[str, str] | None = None


class StandsFor(NamedTuple):
    """Marks an option whose key or Python argument has another name, so that messages can name it.

    Attributes:
        key: That other name. For example, ``--param`` stands for ``parameters``.
    """

    key: str


Keys = dict[str, Any]
"""The keys that were given, with their values."""


def repeated(metavar: str, text: str) -> Any:
    """Declare an option that may be given more than once.

    Args:
        metavar: What the help calls the option's value, such as ``"NAME=VALUE"``.
        text: The option's help, to which "Repeatable." is added.

    Returns:
        A Typer option, to annotate an argument that is a list.
    """
    return Option(metavar=metavar, help=f"{text} Repeatable.")


def _check_out_option(path: Path | None) -> Path | None:
    """Raise InputError if ``--out`` cannot take a result, before any work has been done."""
    if path is not None:
        from stt_registry.files import forget_reads
        from stt_registry.storage import check_destination

        forget_reads()  # From here on, what is read is this command's input.
        check_destination(path)
    return path


Data = Annotated[Path, Argument(metavar="DATA", help="A table, such as a CSV or xlsx file.")]
System = Annotated[str, Argument(metavar="NAME", help="A registered system; see stt list.")]
Out = Annotated[
    Path | None,
    Option(
        metavar="PATH",
        callback=_check_out_option,
        help="A file such as .nc, .csv, .json or .html (stt list has all), or a folder for "
        "result.nc, terms.csv and report.html.",
    ),
]
Formula = Annotated[
    list[str] | None,
    Option(metavar="[PROCESS=]F", help="The local model. Repeat it to add up named processes."),
]
Model = Annotated[
    str | None, Option(metavar="NAME", help="A registered model: SYSTEM or SYSTEM/VARIANT.")
]
Param = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE", help="A parameter's value. Repeatable."),
    StandsFor("parameters"),
]
Se = Annotated[list[str] | None, repeated("NAME=SE", "A parameter's standard error.")]
Role = Annotated[
    list[str] | None,
    repeated("X=ROLE", "For comparisons: density, environment or competition."),
    StandsFor("roles"),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler to do the work.")
]
Verbose = Annotated[bool, Option("--verbose", help="Print every part, table and note.")]
SystemOrStudy = Annotated[
    str, Argument(metavar="NAME|STUDY.toml", help="A registered system, or a study file.")
]
Table = Annotated[Keys, KeysOf("data", but=["units"])]
Intervals = Annotated[Keys, KeysOf("averaging", but=["methods", "seed"])]

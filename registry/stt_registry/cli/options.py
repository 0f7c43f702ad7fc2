"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def repeated(metavar: str, text: str) -> Any:
    """An option that may be given more than once."""
    return Option(metavar=metavar, help=f"{text} Repeatable.")


def _writable(path: Path | None) -> Path | None:
    """Refuse a bad --out before the work, not after it."""
    if path is not None:
        from stt_core.output.storage import check_destination
        from stt_core.tables.files import forget_reads

        forget_reads()  # From here on, what is read is this command's input.
        check_destination(path)
    return path


Data = Annotated[Path, Argument(metavar="DATA", help="A CSV, TSV, xlsx or xls table.")]
System = Annotated[str, Argument(metavar="NAME", help="A registered system; see stt list.")]
Out = Annotated[
    Path | None,
    Option(
        metavar="PATH",
        callback=_writable,
        help="A .nc, .csv, .json or .html file (.tif for a map), or a folder for result.nc, "
        "terms.csv and report.html.",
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
    list[str] | None, Option(metavar="NAME=VALUE", help="A parameter's value. Repeatable.")
]
Column = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=COLUMN",
        help="The column, or formula of columns, that holds one of the model's names. Repeatable.",
    ),
]
Distribution = Annotated[
    list[str] | None,
    repeated("[X=]KIND", "gamma, lognormal, normal, poisson, negbin or two-point."),
]
Nest = Annotated[str | None, Option(metavar="A/B/C", help="Label columns, outermost first.")]
Transform = Annotated[list[str] | None, repeated("[X=]KIND", "log, log1p or sqrt; not for counts.")]
CountError = Annotated[
    list[str] | None, repeated("[X=]KIND", "poisson or negbin: the values are sampled counts.")
]
Effort = Annotated[
    str | None, Option(metavar="COLUMN", help="The area, volume or time behind each count.")
]
Position = Annotated[
    list[str] | None, repeated("COLUMN", "Where or when each row is, for autocorrelation.")
]
Role = Annotated[
    list[str] | None, repeated("X=ROLE", "For comparisons: density, environment or competition.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler to do the work.")
]
By = Annotated[
    str | None, Option(metavar="COLUMN", help="Repeat for each of its values, and compare them.")
]
Verbose = Annotated[bool, Option("--verbose", help="Print every part, table and note.")]
SystemOrStudy = Annotated[
    str, Argument(metavar="NAME|STUDY.toml", help="A registered system, or a study file.")
]
Seed = Annotated[int, Option(metavar="N", help="The seed for anything random.")]

# Every command that reads a table takes all of these, and hands them to ``inputs.load_table``.
Where = Annotated[
    list[str] | None, Option(metavar="COLUMN=VALUE", help="Use only matching rows. Repeatable.")
]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet.")]
HeaderRow = Annotated[
    int | None, Option(metavar="N", help="The row that holds the column names, counting from 1.")
]
Delimiter = Annotated[str | None, Option(metavar="CHAR", help="What separates the columns.")]
Decimal = Annotated[str | None, Option(metavar="CHAR", help="The decimal mark: . or ,")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The text encoding, such as cp1252.")]
FillDown = Annotated[
    list[str] | None, repeated("COLUMN", "Give its empty cells the label above them.")
]
Missing = Annotated[
    list[str] | None, Option(metavar="TEXT", help="A further code for a missing value. Repeatable.")
]

"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Data = Annotated[Path, Argument(metavar="DATA", help="A CSV, TSV, xlsx or xls table.")]
System = Annotated[str, Argument(metavar="NAME", help="A registered system; see stt list.")]
Out = Annotated[
    Path | None,
    Option(
        metavar="PATH",
        help="A .nc, .csv, .json or .html file, or a folder for result.nc, terms.csv and "
        "report.html.",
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
Missing = Annotated[
    list[str] | None, Option(metavar="TEXT", help="A further code for a missing value. Repeatable.")
]

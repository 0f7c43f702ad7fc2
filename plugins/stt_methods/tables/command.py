"""The command ``stt init``, which starts a study file from a table."""

from pathlib import Path
from typing import Annotated

from typer import Option

from stt_registry import options


def command(
    *,
    data: options.Data,
    table: options.Table,
    out: Annotated[
        Path, Option(metavar="PATH", help="The study file to write, or its folder.")
    ] = Path("study.toml"),
) -> None:
    """Start a study file from your table.

    It guesses the kind of table and its design. Fill in the formula, then use stt run.
    """
    from functools import partial

    from stt_core import InputError
    from stt_core.toolkit.columns import provenance_of
    from stt_methods.tables.proposal.table import propose
    from stt_registry.toolkit.commands import print_paragraph, print_warning
    from stt_registry.toolkit.files import write_all

    path = out if out.suffix == ".toml" else out / "study.toml"
    if path.exists():
        raise InputError(f"{path} already exists, and would be lost. Choose another --out.")
    draft, roles = propose(data, table)
    text = draft.text(path.parent, roles)
    write_all({path: partial(Path.write_text, data=text, encoding="utf-8")})
    print(
        f"Wrote {path}. Fill in its formula, check each guess, then use: stt run {path} --out "
        "results\n"
    )
    print_paragraph(f"The table looks like {draft.kind}.")
    print_paragraph(f"Names for the formula: {', '.join(draft.names)}.")
    for line in (*draft.findings, *draft.left_out(roles)):
        print_paragraph(line)
    for warning in (*provenance_of(roles.table).warnings, *draft.warnings):
        print_warning(warning)

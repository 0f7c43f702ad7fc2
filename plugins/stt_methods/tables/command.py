"""stt init"""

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
    import os
    from functools import partial

    from stt_core import InputError
    from stt_core.toolkit import is_written_once, labels_in
    from stt_methods.tables.proposal.roles import Roles
    from stt_methods.tables.proposal.table import propose
    from stt_registry import toolkit
    from stt_registry.toolkit import write_all

    path = out if out.suffix == ".toml" else out / "study.toml"
    if path.exists():
        raise InputError(f"{path} already exists, and would be lost. Choose another --out.")
    rows = toolkit.with_table(data, table).tables["table"]
    texts = rows.select_dtypes(exclude="number").columns.drop_duplicates(keep=False)
    if once := [name for name in texts if is_written_once(labels_in(rows, name)[0])]:
        table["fill_down"] = [*table.get("fill_down", ()), *once]
        rows = toolkit.with_table(data, table).tables["table"]

    def from_study(file: str | Path) -> str:
        return Path(os.path.relpath(Path(file).resolve(), path.parent.resolve())).as_posix()

    table["join"] = list(map(from_study, table.get("join", ())))
    if "census" in table.get("tally", ()):
        table["tally"]["census"] = from_study(table["tally"]["census"])
    roles = Roles(rows)
    draft = propose(roles, table)
    text = draft.text(from_study(data), table, roles)
    write_all({path: partial(Path.write_text, data=text, encoding="utf-8")})
    print(
        f"Wrote {path}. Fill in its formula, check each guess, then use: stt run {path} --out "
        "results\n"
    )
    toolkit.say(f"The table looks like {draft.kind}.")
    toolkit.say(f"Names for the formula: {', '.join(draft.names)}.")
    for line in (*draft.findings, *draft.left_out(roles)):
        toolkit.say(line)
    filled = [
        f"Labels in {name} are written once above blanks, and are filled down." for name in once
    ]
    for note in (*rows.attrs["notes"], *filled, *draft.warnings):
        toolkit.warn(note)

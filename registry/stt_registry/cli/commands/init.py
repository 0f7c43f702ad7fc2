"""stt init"""

from pathlib import Path
from typing import Annotated

from typer import Option

from stt_registry.cli import options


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

    from stt_core.errors import InputError
    from stt_core.output.folders import write_all
    from stt_core.tables.columns import is_written_once, labels_in
    from stt_registry.cli import inputs, output
    from stt_registry.proposal.roles import Roles
    from stt_registry.proposal.table import propose

    path = out if out.suffix == ".toml" else out / "study.toml"
    if path.exists():
        raise InputError(f"{path} already exists, and would be lost. Choose another --out.")
    rows = inputs.with_table(data, table).tables["table"]
    texts = rows.select_dtypes(exclude="number").columns.drop_duplicates(keep=False)
    if once := [name for name in texts if is_written_once(labels_in(rows, name)[0])]:
        table["fill_down"] = [*table.get("fill_down", ()), *once]
        rows = inputs.with_table(data, table).tables["table"]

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
    output.say(f"The table looks like {draft.kind}.")
    output.say(f"Names for the formula: {', '.join(draft.names)}.")
    for line in (*draft.findings, *draft.left_out(roles)):
        output.say(line)
    filled = [
        f"Labels in {name} are written once above blanks, and are filled down." for name in once
    ]
    for note in (*rows.attrs["notes"], *filled, *draft.warnings):
        output.warn(note)

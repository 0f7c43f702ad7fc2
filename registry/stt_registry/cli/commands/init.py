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

    It proposes the nesting, and which values are counts. Fill in the formula, then use stt run.
    """
    import os
    from functools import partial

    import stt_core as stt
    from stt_core.errors import InputError
    from stt_core.output.folders import write_all
    from stt_core.tables.columns import is_written_once, labels_in
    from stt_registry.cli import output
    from stt_registry.proposal import Proposal

    path = out if out.suffix == ".toml" else out / "study.toml"
    if path.exists():
        raise InputError(f"{path} already exists, and would be lost. Choose another --out.")
    rows = stt.read_table(data, **table)
    texts = rows.select_dtypes(exclude="number")
    once = [name for name in texts if is_written_once(labels_in(rows, name)[0])]
    given = table | {"fill_down": [*table.get("fill_down", ()), *once]}
    proposal = Proposal(stt.read_table(data, **given) if once else rows)
    text = proposal.text(
        Path(os.path.relpath(data.resolve(), path.parent.resolve())).as_posix(), given
    )
    write_all({path: partial(Path.write_text, data=text, encoding="utf-8")})
    print(
        f"Wrote {path}. Fill in its formula, check the rest, then use: stt run {path} --out "
        "results\n"
    )
    counts = [name for name, column in proposal.values.items() if proposal.error_of(column)]
    output.say(f"Names for the formula: {', '.join(proposal.values)}.")
    output.say(f"Nesting: {'/'.join(proposal.nest) or 'none, so each row is a patch'}.")
    output.say(f"Counts: {', '.join(counts) or 'none'}.")
    notes = [
        f"Labels in {name} are written once above blanks, and are filled down." for name in once
    ]
    notes += [
        f"The values of {name} are pooled. To analyse each apart, set by."
        for name in proposal.groups
    ]
    for note in (*rows.attrs["notes"], *notes):
        output.warn(note)

"""stt init"""

from pathlib import Path
from typing import Annotated

from typer import Option

from stt_registry.cli import options


def command(
    data: options.Data,
    where: options.Where = None,
    sheet: options.Sheet = None,
    header_row: options.HeaderRow = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    missing: options.Missing = None,
    fill_down: options.FillDown = None,
    out: Annotated[
        Path, Option(metavar="PATH", help="The study file to write, or its folder.")
    ] = Path("study.toml"),
) -> None:
    """Start a study file from your table.

    It proposes the nesting, and which values are counts. Fill in the formula, then use stt run.
    """
    import os
    from functools import partial

    from stt_core.errors import InputError
    from stt_core.output.folders import write_all
    from stt_core.tables.columns import is_written_once, labels_in
    from stt_registry.cli import inputs, output
    from stt_registry.proposal import Proposal

    path = out if out.suffix == ".toml" else out / "study.toml"
    if path.exists():
        raise InputError(f"{path} already exists, and would be lost. Choose another --out.")
    reading = (where, sheet, header_row, delimiter, decimal, encoding, missing)
    table = inputs.load_table(data, *reading, fill_down)
    texts = table.select_dtypes(exclude="number")
    once = [name for name in texts if is_written_once(labels_in(table, name)[0])]
    fill_down = [*(fill_down or ()), *once]
    proposal = Proposal(inputs.load_table(data, *reading, fill_down) if once else table)
    keys = ("where", "sheet", "header_row", "delimiter", "decimal", "encoding", "missing")
    given = dict(zip(keys, reading, strict=True), fill_down=fill_down)
    given["where"] = inputs.assignments(where, "--where")  # type: ignore[assignment]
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
    for note in (*table.attrs["notes"], *notes):
        output.warn(note)

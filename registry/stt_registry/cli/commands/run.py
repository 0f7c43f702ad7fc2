"""stt run"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from stt_registry import options
from stt_registry.options import Keys, KeysOf


def command(
    *,
    study: Annotated[
        Path, Argument(metavar="STUDY.toml", help="A study file; stt demo writes examples.")
    ],
    averaging: Annotated[Keys, KeysOf("averaging")],
    sweep: Annotated[
        list[str] | None,
        options.repeated("NAME=FROM:TO:COUNT|A,B", "Values of a parameter, or of SECTION.KEY."),
    ] = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Run a study file, from raw data to terms with intervals.

    The options take the place of its keys.
    """
    from stt_registry.cli import inputs, output
    from stt_registry.study import run_file

    file = inputs.read_study_with_options(study, parameters={}, averaging=averaging)
    file = file.changed(sweep={**file.document.sweep, **inputs.parse_sweeps(sweep)})
    results = run_file(file, scheduler=scheduler)
    output.save_and_print(results, out, verbose)

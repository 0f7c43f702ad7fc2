"""stt run"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from stt_registry.cli import options


def command(
    study: Annotated[
        Path, Argument(metavar="STUDY.toml", help="A study file; stt demo writes examples.")
    ],
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Run a study file, from raw data to terms with intervals."""
    from stt_registry.cli import output
    from stt_registry.study import run_study

    output.deliver(run_study(study, scheduler=scheduler), out, verbose)

"""stt check"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option


def command(
    name: Annotated[
        str,
        Argument(
            metavar="NAME", help="A system, model, variation, estimator, averager or question."
        ),
    ],
    study: Annotated[
        Path | None,
        Option(metavar="STUDY.toml", help="For an estimator or question: a study that uses it."),
    ] = None,
) -> None:
    """Run the conformance checks. Exits with 1 on a failure."""
    from stt_registry.checks import outcomes

    found = outcomes(name, study=study)
    for label, problem in found.items():
        print(f"FAIL  {label}: {problem}" if problem else f"ok    {label}")
    failed = sum(map(bool, found.values()))
    print(f"\n{name} passes {len(found) - failed} of {len(found)} checks.")
    if failed:
        raise Exit(1)

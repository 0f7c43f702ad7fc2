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

    problems = outcomes(name, study=study)
    passed_count = 0
    for label, problem in problems.items():
        if problem:
            print(f"FAIL  {label}: {problem}")
        else:
            print(f"ok    {label}")
            passed_count += 1
    print(f"\n{name} passes {passed_count} of {len(problems)} checks.")
    if passed_count < len(problems):
        raise Exit(1)

"""stt plan"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from stt_registry import options
from stt_registry.options import repeated

_MOST_WORKERS = 16


def command(
    study: Annotated[
        Path, Argument(metavar="STUDY.toml", help="A pilot study, or one with guessed variation.")
    ],
    design: Annotated[
        list[str] | None,
        repeated("LEVEL=10,20,40", "Units to try within each parent; the last level is row."),
    ] = None,
    cost: Annotated[list[str] | None, repeated("LEVEL=50", "The cost of one unit.")] = None,
    budget: Annotated[float | None, Option(metavar="X", help="The most that it may cost.")] = None,
    surveys: Annotated[int, Option(metavar="N", help="Simulated surveys of each design.")] = 200,
    seed: Annotated[int | None, Option(metavar="N", help="The seed; 0, or the study's.")] = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Find out what to sample next, by simulating surveys.

    With no --design, it checks whether the study's own interval deserves trust.
    """
    from loky import cpu_count

    from stt_methods.planning.studies import plan_study
    from stt_registry.toolkit.commands import (
        parse_assignments,
        parse_number,
        parse_numbers,
        save_and_print,
    )

    unit_counts = {}
    for level, text in parse_assignments(design, "--design").items():
        unit_counts[level] = [parse_number(count, f"--design {level}") for count in text.split(",")]
    workers: Any = scheduler or None
    core_count = cpu_count()
    if workers is None and core_count > 1:
        workers = min(core_count, _MOST_WORKERS)
    overrides: dict[str, Any] = {}
    if seed is not None:
        overrides["seed"] = seed
    result = plan_study(
        study,
        design=unit_counts,
        cost=parse_numbers(cost, "--cost"),
        budget=budget,
        surveys=surveys,
        scheduler=workers,
        **overrides,
    )
    save_and_print({"plan": result}, out, verbose)

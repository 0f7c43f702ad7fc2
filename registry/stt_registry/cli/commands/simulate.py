"""stt simulate"""

from typing import Annotated

from typer import Option

from stt_registry.cli import options


def command(
    name: options.SystemOrStudy,
    param: options.Param = None,
    patches: Annotated[int | None, Option(metavar="N", help="The number of patches.")] = None,
    steps: Annotated[int | None, Option(metavar="N", help="The number of steps.")] = None,
    time_step: Annotated[
        float | None, Option(metavar="T", help="In continuous time, a step's length.")
    ] = None,
    retention: Annotated[
        float | None, Option(metavar="P", help="The fraction that stays in its patch.")
    ] = None,
    area: Annotated[
        float | None, Option(metavar="A", help="Patch area, for demographic stochasticity.")
    ] = None,
    redraw: Annotated[
        bool, Option("--redraw", help="Draw environments afresh at each step.")
    ] = False,
    seed: Annotated[int | None, Option(metavar="N", help="The seed; 0, or the study's.")] = None,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Simulate patches, and measure the transition and its terms."""
    from stt_registry.cli import inputs, output
    from stt_registry.study import run_section
    from stt_registry.systems import simulate

    given = {
        "parameters": inputs.plain_values(param, "--param") or None,
        "patches": patches,
        "steps": steps,
        "time_step": time_step,
        "retention": retention,
        "area": area,
        "redraw": redraw or None,
    }
    changes = {key: value for key, value in {**given, "seed": seed}.items() if value is not None}
    is_study = inputs.is_study(name)
    results = (
        run_section(name, "simulation", changes)
        if is_study
        else simulate(name, **{"seed": 0, **changes})
    )
    output.deliver(results, out, verbose)

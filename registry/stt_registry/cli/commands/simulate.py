"""stt simulate"""

from typing import Annotated

from typer import Option

from stt_registry.cli import options


def command(
    name: options.System,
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
    seed: options.Seed = 0,
    out: options.Out = None,
) -> None:
    """Simulate a system's patches, and measure its transition."""
    from stt_registry.cli import inputs, output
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
    output.deliver(
        simulate(name, seed=seed, **{k: v for k, v in given.items() if v is not None}), out
    )

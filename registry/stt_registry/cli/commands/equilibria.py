"""stt equilibria"""

from typing import Annotated, Any

from typer import Option

from stt_registry.cli import options
from stt_registry.cli.options import repeated


def command(
    formula: Annotated[
        list[str] | None,
        repeated("[PROCESS=]F", "A process. With several states, write STATE.PROCESS=F."),
    ] = None,
    model: options.Model = None,
    state: Annotated[list[str] | None, repeated("N", "A state.")] = None,
    time: Annotated[
        str | None,
        Option(metavar="KIND", help="discrete (the formula is next N) or continuous (dN/dt)."),
    ] = None,
    param: options.Param = None,
    distribution: options.Distribution = None,
    cv: Annotated[
        list[str] | None, repeated("[X=]CV", "The spatial CV, of the states or of one input.")
    ] = None,
    mean: Annotated[
        list[str] | None, repeated("X=1", "The mean at which that CV was seen.")
    ] = None,
    closure: Annotated[
        str | None,
        Option(
            metavar="KIND",
            help="cv (the default), proportional, negbin, fixed, taylor=EXPONENT, a formula in "
            "mean, or moments for the moment equations.",
        ),
    ] = None,
    retention: Annotated[
        float | None,
        Option(metavar="P", help="With moments: the fraction that stays in its patch."),
    ] = None,
    redraw: Annotated[
        bool, Option("--redraw", help="With moments: the environment is new at each step.")
    ] = False,
    within: Annotated[
        str | None, Option(metavar="LOW:HIGH", help="The range of means to search.")
    ] = None,
    effects: Annotated[
        bool, Option("--effects", help="Also show what each term does to the equilibrium.")
    ] = False,
    sweep: Annotated[
        str | None, Option(metavar="NAME=FROM:TO:COUNT", help="Also find where stability changes.")
    ] = None,
    steps: Annotated[
        int, Option(metavar="N", help="Also run the regional models for N units of time.")
    ] = 0,
    patches: Annotated[
        int | None,
        Option(metavar="N", help="With --steps: test the closure on N simulated patches."),
    ] = None,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Find regional equilibria and their stability."""
    import stt_core as stt
    from stt_registry.cli import dynamics, inputs, output

    regional, standing = dynamics.regional_from_options(
        formula,
        model,
        state,
        time,
        param,
        distribution,
        cv,
        mean,
        closure,
        stt.MomentEquations(retention=retention, redraw=redraw),
    )
    ends: Any = inputs.limits(within, "--within") if within else None
    if ends and None in ends:
        raise stt.InputError("--within needs both ends, as in 0:500.")
    results = {"result": stt.equilibria(regional, within=ends)}
    if effects:
        results["effects"] = stt.equilibrium_effects(regional, within=ends)
    for name, values in inputs.settings([sweep] if sweep else None, "--sweep").items():
        results["stability"] = stt.stability_sweep(regional, name, values, within=ends)
    if steps or patches:
        results["trajectory"] = stt.trajectory(regional, steps or 50, patches=patches)
    output.deliver(
        {name: stt.add_standing(found, standing) for name, found in results.items()}, out, verbose
    )

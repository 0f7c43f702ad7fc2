"""stt equilibria"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from stt_registry import options
from stt_registry.options import Keys, KeysOf, StandsFor, repeated


def command(
    *,
    study: Annotated[
        Path | None, Argument(metavar="[STUDY.toml]", help="A study file that has [dynamics].")
    ] = None,
    formula: Annotated[
        list[str] | None,
        repeated("[PROCESS=]F", "A process. With several states, write STATE.PROCESS=F."),
    ] = None,
    state: Annotated[list[str] | None, repeated("N", "A state.")] = None,
    model: Annotated[Keys, KeysOf("model", only=["name", "time", "parameters", "draws"])],
    se: options.Se = None,
    distribution: Annotated[
        list[str] | None,
        repeated(
            "[X=]KIND", "gamma, lognormal, normal, beta, uniform, poisson, negbin or two-point."
        ),
    ] = None,
    cv: Annotated[
        list[str] | None, repeated("[X=]CV", "The spatial CV, of the states or of one input.")
    ] = None,
    mean: Annotated[
        list[str] | None, repeated("X=1", "The mean at which that CV was seen."), StandsFor("means")
    ] = None,
    dynamics: Annotated[Keys, KeysOf("dynamics")],
    averaging: Annotated[Keys, KeysOf("averaging", but=["methods"])],
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Find regional equilibria and their stability.

    The model and its variation come from the options, or from a study file. They have intervals if
    that has tables, or with --se or --draws.
    """
    import stt_core as stt
    from stt_methods.dynamics.options import equilibria_from_options
    from stt_registry.toolkit.commands import read_study_with_options, save_and_print
    from stt_registry.toolkit.studies import run_file

    closure = dynamics.get("closure")
    if isinstance(closure, dict) and closure.keys() == {"taylor"}:  # An exponent, and no state.
        dynamics["closure"] = f"taylor={closure['taylor']}"
    if study is None:
        results = equilibria_from_options(
            formula, state, model, se, (distribution, cv, mean), dynamics, averaging
        )
    elif formula or state or se or distribution or cv or mean or model.keys() - {"parameters"}:
        raise stt.InputError("A study file has its own model and variation. Give only --param.")
    else:
        parameters = model.get("parameters", {})
        file = read_study_with_options(study, parameters, dynamics=dynamics, averaging=averaging)
        results = run_file(file, only=["dynamics"])
    save_and_print({"result": results.pop("equilibria"), **results}, out, verbose)

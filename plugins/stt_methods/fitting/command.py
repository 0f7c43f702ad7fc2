"""The command ``stt fit``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from stt_registry import options
from stt_registry.options import Keys, KeysOf, repeated


def command(
    *,
    data: options.Data,
    formula: Annotated[
        list[str] | None, repeated("[NAME=]F", "A candidate for the response's mean.")
    ] = None,
    fit: Annotated[Keys, KeysOf("fit", but=["formulas", "staged"])],
    after: Annotated[
        Path | None,
        Option(metavar="FIT.nc", help="An earlier stage, added with its estimates fixed."),
    ] = None,
    averaging: Annotated[Keys, KeysOf("averaging", only=["level", "seed", "by"])],
    table: options.Table,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Fit local models by maximum likelihood, and rank them.

    Every name that is neither a column nor fixed by --param is estimated. --duration may be a sum,
    such as 40/24.
    """
    import stt_core as stt
    from stt_core.toolkit.columns import find_column
    from stt_methods.fitting.keys import LikelihoodKeys, number_or_text
    from stt_methods.fitting.stored import fitted_model
    from stt_registry.toolkit.commands import parse_named_formulas, save_and_print, study_of_table
    from stt_registry.toolkit.studies import run_file, section_named

    if not formula and "models" not in fit:
        raise stt.InputError("Give --formula 'a*x/(1+b*x)' or --model NAME (see stt list).")
    if "response" not in fit:
        raise stt.InputError("Say what the model predicts, with --response COLUMN.")
    study = study_of_table(data, table, averaging=averaging)
    fit["formulas"] = parse_named_formulas(formula or (), candidates=True)
    duration = fit.get("duration")
    if isinstance(duration, str) and not find_column(study.tables["table"], duration):
        fit["duration"] = number_or_text(duration)

    entry: Any = section_named("fit").of(fit)
    earlier_stage = fitted_model(stt.load(after)) if after else None
    estimator = LikelihoodKeys.among(fit).estimator(entry, study, earlier_stage)
    assert estimator is not None
    step = study.step(entry, estimator)
    results = run_file(study, standalone=[step])
    save_and_print(results, out, verbose)

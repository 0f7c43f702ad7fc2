"""stt fit"""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from stt_registry.cli import options
from stt_registry.cli.options import repeated


def command(
    data: options.Data,
    response: Annotated[str, Option(metavar="COLUMN", help="What the model predicts.")],
    formula: Annotated[
        list[str] | None, repeated("[NAME=]F", "A candidate for the response's mean.")
    ] = None,
    model: Annotated[
        list[str] | None, repeated("NAME", "A registered candidate, or a system's set.")
    ] = None,
    error: Annotated[
        str, Option(metavar="KIND", help="normal, lognormal, gamma, poisson, negbin or binomial.")
    ] = "normal",
    trials: Annotated[
        str | None, Option(metavar="COLUMN", help="For binomial errors: out of how many.")
    ] = None,
    param: Annotated[
        list[str] | None, repeated("NAME=VALUE", "Hold a parameter at a value.")
    ] = None,
    start: Annotated[list[str] | None, repeated("NAME=VALUE", "A starting value.")] = None,
    bound: Annotated[
        list[str] | None, repeated("NAME=LOW:HIGH", "Limits; either may be empty.")
    ] = None,
    column: options.Column = None,
    state: Annotated[str | None, Option(metavar="N", help="The formula is then dN/dt.")] = None,
    initial: Annotated[
        str | None, Option(metavar="COLUMN", help="The state's initial value.")
    ] = None,
    duration: Annotated[
        str | None, Option(metavar="T", help="A number, a sum such as 40/24, or a column.")
    ] = None,
    after: Annotated[
        Path | None,
        Option(metavar="FIT.nc", help="An earlier stage, added with its estimates fixed."),
    ] = None,
    replicates: Annotated[
        str | None,
        Option(metavar="A/B", help="Columns that mark a patch, whose rows are averaged."),
    ] = None,
    round_counts: Annotated[
        bool, Option("--round-counts", help="Round counts that are not whole.")
    ] = False,
    simex: Annotated[
        str | None, Option(metavar="NAME", help="Correct for measurement error in this input.")
    ] = None,
    simex_error: Annotated[
        str | None, Option(metavar="KIND", help="additive (the default) or multiplicative.")
    ] = None,
    simex_variance: Annotated[
        float | None, Option(metavar="V", help="The error variance; else from --replicates.")
    ] = None,
    seed: options.Seed = 0,
    by: options.By = None,
    where: options.Where = None,
    sheet: options.Sheet = None,
    header_row: options.HeaderRow = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    missing: options.Missing = None,
    fill_down: options.FillDown = None,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Fit local models by maximum likelihood, and rank them.

    Every name that is neither a column nor fixed by --param is estimated.
    """
    import stt_core as stt
    from stt_core.analysis.estimates import estimate_by
    from stt_core.tables.columns import find_column
    from stt_registry.catalogue import get_candidates
    from stt_registry.cli import inputs, output

    candidates: dict[str, Any] = dict(inputs.named_formulas(formula or (), candidates=True))
    for name in model or ():
        candidates |= get_candidates(name)
    if not candidates:
        raise stt.InputError("Give --formula 'a*x/(1+b*x)' or --model NAME (see stt list).")
    table = inputs.load_table(
        data, where, sheet, header_row, delimiter, decimal, encoding, missing, fill_down
    )
    likelihood = stt.Likelihood(
        candidates,
        response,
        error=error,
        columns=inputs.assignments(column, "--column"),
        trials=trials,
        state=state,
        initial=initial,
        duration=duration
        if duration is None or find_column(table, duration)
        else inputs.constant_or_text(duration),
        fixed=inputs.numbers(param, "--param"),
        start=inputs.numbers(start, "--start"),
        bounds={
            k: inputs.limits(v, f"--bound {k}")
            for k, v in inputs.assignments(bound, "--bound").items()
        },
        replicates=replicates or (),
        round_counts=round_counts,
        after=stt.fitted_model(stt.load(after)) if after else None,
    )
    estimator: stt.Estimator = likelihood
    if simex:
        kind: Any = simex_error or "additive"
        estimator = stt.Simex(likelihood, simex, error=kind, variance=simex_variance, seed=seed)
    elif simex_error or simex_variance is not None:
        raise stt.InputError("Say which input has the error, with --simex NAME.")
    output.deliver(inputs.marked(estimate_by(estimator, table, by), table), out, verbose)

"""stt decompose"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from stt_registry.cli import options
from stt_registry.cli.options import repeated


def command(
    data: Annotated[
        Path | None, Argument(metavar="[DATA]", help="A table with a row for each patch.")
    ] = None,
    formula: options.Formula = None,
    model: options.Model = None,
    param: options.Param = None,
    se: Annotated[list[str] | None, repeated("NAME=SE", "A parameter's standard error.")] = None,
    draws: Annotated[
        Path | None, Option(metavar="FILE", help="Joint draws of parameters, such as a posterior.")
    ] = None,
    column: options.Column = None,
    weight: Annotated[
        str | None, Option(metavar="COLUMN", help="Patch areas or other weights.")
    ] = None,
    nest: options.Nest = None,
    acts_at: Annotated[
        str | None, Option(metavar="LEVEL", help="The level at which the nonlinearity acts.")
    ] = None,
    transform: options.Transform = None,
    error: options.CountError = None,
    effort: options.Effort = None,
    position: options.Position = None,
    mean: Annotated[
        list[str] | None, repeated("X=1", "A spatial mean, in place of a column.")
    ] = None,
    var: Annotated[list[str] | None, repeated("X=2", "A spatial variance.")] = None,
    cov: Annotated[list[str] | None, repeated("X,Y=0.5", "A spatial covariance.")] = None,
    distribution: options.Distribution = None,
    method: Annotated[
        list[str] | None, repeated("NAME", "quadratic, exact, monte-carlo or a plugin's.")
    ] = None,
    intervals: Annotated[
        int | None,
        Option(metavar="N", help="Make N draws for 95% intervals; 2000 with --se or --draws."),
    ] = None,
    interval_method: Annotated[
        str, Option(metavar="KIND", help="bootstrap, or auto for what suits the design.")
    ] = "auto",
    units: Annotated[
        str | None,
        Option(metavar="A/B", help="The columns that mark the units to resample; else rows."),
    ] = None,
    role: options.Role = None,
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
    """Split a regional value into mean field and terms.

    Variation comes from a table, from --mean and --var, or else from the registered model's card.
    A table's rows are the patches themselves, unless --nest, --error or --distribution is given.
    """
    import attrs

    import stt_core as stt
    from stt_core.tables.columns import standing_of
    from stt_core.variation.joint import joined
    from stt_registry.catalogue import get_averagers, get_system
    from stt_registry.cli import inputs, output, surveys

    local = inputs.local_model(formula, model)
    local = attrs.evolve(local, variables={**local.variables, **inputs.assignments(role, "--role")})
    parameters = inputs.with_errors(local, inputs.settings(param, "--param"), se)
    posterior = stt.read_table(draws) if draws else None
    known = surveys.known_variation(mean, var, cov, distribution)
    parts, steps, standing = [known] if known else [], [], ""
    design = {
        "nest": nest,
        "acts_at": acts_at,
        "transform": inputs.one_or_by_name(transform, "--transform"),
        "error": inputs.one_or_by_name(error, "--error"),
        "effort": effort,
        "distribution": None if known else inputs.distributions(distribution),
    }
    if data:
        table = inputs.load_table(
            data, where, sheet, header_row, delimiter, decimal, encoding, missing, fill_down
        )
        columns, standing = inputs.assignments(column, "--column"), standing_of(table)
        sample = stt.Sample(table, columns, weight=weight, units=units)
        if position or any(design.values()):
            design["position"] = inputs.position_columns(position, table)
            steps.append(
                surveys.survey_step(sample.bind(local.with_parameters(parameters)), design)
            )
        else:
            parts.insert(0, sample)
    elif design["distribution"]:
        raise stt.InputError("--distribution goes with a table, or with --mean and --var.")
    elif column or weight or units or where or position or any(design.values()):
        raise stt.InputError("The options about columns, rows and units need a table. Give DATA.")
    if not parts and not steps:
        if not model:
            raise stt.InputError("Say how the inputs vary: give a table, or --mean X=1 --var X=2.")
        card = get_system(model.partition("/")[0])
        parts, standing = [card.variation], card.standing
    settings: dict[str, Any] = {
        "parameters": parameters,
        "draws": posterior,
        "methods": get_averagers(method),
        "intervals": intervals,
        "interval_method": interval_method,
        "seed": seed,
        "by": by,
    }
    if steps:
        results = stt.analyse(*steps, model=local, variation=known, **settings)
    else:
        results = {"result": stt.decompose(local, joined(parts), **settings)}
    output.deliver(
        {name: stt.add_standing(one, standing) for name, one in results.items()}, out, verbose
    )

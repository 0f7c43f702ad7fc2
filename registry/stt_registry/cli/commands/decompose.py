"""stt decompose"""

from pathlib import Path
from typing import Annotated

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
    column: options.Column = None,
    weight: Annotated[
        str | None, Option(metavar="COLUMN", help="Patch areas or other weights.")
    ] = None,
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
        int, Option(metavar="N", help="Resample the table N times for 95% intervals.")
    ] = 0,
    units: Annotated[
        str | None,
        Option(metavar="A/B", help="The columns that mark the units to resample; else rows."),
    ] = None,
    role: options.Role = None,
    seed: options.Seed = 0,
    where: options.Where = None,
    sheet: options.Sheet = None,
    header_row: options.HeaderRow = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    missing: options.Missing = None,
    out: options.Out = None,
) -> None:
    """Split a regional value into mean field and terms.

    Variation comes from a table, from --mean and --var, or else from the registered model's card.
    """
    import attrs

    import stt_core as stt
    from stt_core.tables.columns import standing_of
    from stt_core.variation.families import with_distribution
    from stt_core.variation.joint import joined
    from stt_registry.catalogue import get_averagers, get_system
    from stt_registry.cli import inputs, output

    local, fixed = inputs.local_model(formula, model), inputs.settings(param, "--param")
    local = attrs.evolve(local, variables={**local.variables, **inputs.assignments(role, "--role")})
    parts: list[stt.SpatialVariation] = []
    standing = ""
    if data:
        table = inputs.load_table(
            data, where, sheet, header_row, delimiter, decimal, encoding, missing
        )
        columns = inputs.assignments(column, "--column")
        parts.append(stt.Sample(table, columns, weight=weight, units=units))
        standing = standing_of(table)
    elif column or weight or units or where:
        raise stt.InputError("--column, --weight, --units and --where need a table. Give DATA.")
    if mean or var or cov:
        variances, shapes = inputs.settings(var, "--var"), inputs.distributions(distribution)
        moments = stt.Moments(
            inputs.settings(mean, "--mean"), variances, inputs.settings(cov, "--cov")
        )
        if shapes is None and (lacking := moments.means.keys() - variances.keys()):
            name = min(lacking)
            raise stt.InputError(
                f"--mean {name} needs --var {name}=... too. To fix it, use --param."
            )
        parts.append(with_distribution(moments, shapes))
    elif distribution:
        raise stt.InputError(
            "--distribution goes with --mean and --var. A table is its own distribution."
        )
    if not parts:
        if not model:
            raise stt.InputError("Say how the inputs vary: give a table, or --mean X=1 --var X=2.")
        card = get_system(model.partition("/")[0])
        parts, standing = [card.variation], card.standing
    result = stt.decompose(
        local,
        joined(parts),
        parameters=fixed,
        methods=get_averagers(method),
        intervals=intervals,
        seed=seed,
    )
    output.deliver(stt.add_standing(result, standing), out)

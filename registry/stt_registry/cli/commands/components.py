"""stt components"""

from typing import Annotated, Any

from typer import Option

from stt_registry.cli import options
from stt_registry.cli.options import repeated


def command(
    data: options.Data,
    value: Annotated[list[str], repeated("COLUMN", "What to split. Two or more give covariances.")],
    nest: options.Nest = None,
    method: Annotated[str, Option(metavar="NAME", help="reml or anova.")] = "reml",
    transform: options.Transform = None,
    error: options.CountError = None,
    effort: options.Effort = None,
    position: options.Position = None,
    taylor: Annotated[
        bool,
        Option("--taylor", help="Also fit Taylor's law among the innermost units, or the groups."),
    ] = False,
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
    """Split variances and covariances among nested levels."""
    import stt_core as stt
    from stt_core.analysis.estimates import estimate_by, taylor_by
    from stt_registry.cli import inputs, output

    table = inputs.load_table(
        data, where, sheet, header_row, delimiter, decimal, encoding, missing, fill_down
    )
    how: Any = method
    estimator = stt.Components(
        value,
        nest or (),
        method=how,
        transform=inputs.one_or_by_name(transform, "--transform"),
        error=inputs.one_or_by_name(error, "--error"),
        effort=effort,
        position=inputs.position_columns(position, table),
    )
    results = {"result": estimate_by(estimator, table, by)}
    for name in value if taylor else ():
        law = (
            taylor_by(estimator, table, by, name)
            if by
            else stt.TaylorLaw(name, nest or ()).estimate(table)
        )
        results[f"Taylor's law for {name}"] = law
    output.deliver(
        {name: inputs.marked(result, table) for name, result in results.items()}, out, verbose
    )

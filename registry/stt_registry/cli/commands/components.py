"""stt components"""

from typing import Annotated

from typer import Option

from stt_registry.cli import options
from stt_registry.cli.options import Keys, KeysOf, repeated

_KEYS = (
    "nest",
    "method",
    "transform",
    "error",
    "effort",
    "position",
    "occasion",
    "strata",
    "areas",
    "adjust",
    "trials",
    "se",
)


def command(
    *,
    data: options.Data,
    value: Annotated[list[str], repeated("COLUMN", "What to split. Two or more give covariances.")],
    survey: Annotated[Keys, KeysOf("variation", only=_KEYS)],
    taylor: Annotated[
        bool,
        Option("--taylor", help="Also fit Taylor's law among the innermost units, or the groups."),
    ] = False,
    averaging: Annotated[Keys, KeysOf("averaging", only=["by"])],
    table: options.Table,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Split variances and covariances among a survey's levels."""
    import stt_core as stt
    from stt_core.study.standalone import estimate_alone
    from stt_core.tables.columns import columns_listed, standing_of
    from stt_registry.cli import inputs, output

    file = inputs.with_table(data, table, averaging=averaging)
    rows, by = file.tables["table"], averaging.get("by")
    survey["position"] = columns_listed(rows, survey.get("position"))
    step, names = stt.Step(stt.Components(value, **survey), rows), value if taylor else []
    result, *laws = estimate_alone(step, file.document.averaging, names)
    if not by:
        laws = [stt.TaylorLaw(name, survey.get("nest", ())).estimate(rows) for name in names]
    results = {f"Taylor's law for {name}": law for name, law in zip(names, laws, strict=True)}
    marked = {
        k: stt.add_standing(v, standing_of(rows)) for k, v in {"result": result, **results}.items()
    }
    output.deliver(marked, out, verbose)

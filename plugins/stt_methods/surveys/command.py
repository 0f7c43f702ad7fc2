"""stt components"""

from typing import Annotated

from typer import Option

from stt_registry import options
from stt_registry.options import Keys, KeysOf, repeated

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
    "distribution",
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
    from stt_core.toolkit.columns import split_column_list, table_standing
    from stt_core.toolkit.questions import estimate_alone, estimate_groups
    from stt_methods.surveys.estimator import Components
    from stt_methods.taylor.groups import taylor_law
    from stt_methods.taylor.law import TaylorLaw
    from stt_registry.toolkit.commands import save_and_print, study_of_table
    from stt_registry.toolkit.studies import get_distributions

    file = study_of_table(data, table, averaging=averaging)
    rows = file.tables["table"]
    by = averaging.get("by")
    survey["position"] = split_column_list(rows, survey.get("position"))
    survey["distribution"] = get_distributions(survey.get("distribution")) or None
    step = stt.Step(Components(value, **survey), rows)
    names = value if taylor else []
    keys = file.document.averaging
    if by:
        result, groups, draws = estimate_groups(step, keys)
        laws = [taylor_law(draws, name, value, groups, keys.level)[1] for name in names]
    else:
        result = estimate_alone(step, keys)
        laws = [TaylorLaw(name, survey.get("nest", ())).estimate(rows) for name in names]
    results = {"result": result} | {
        f"Taylor's law for {name}": law.assign_attrs(question="taylor")
        for name, law in zip(names, laws, strict=True)
    }
    marked = {name: stt.add_standing(part, table_standing(rows)) for name, part in results.items()}
    save_and_print(marked, out, verbose)

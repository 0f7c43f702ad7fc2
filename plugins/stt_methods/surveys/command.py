"""The command ``stt components``."""

from typing import Annotated

from typer import Option

from stt_registry import options
from stt_registry.options import Keys, KeysOf, repeated

_SURVEY_OPTIONS = (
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
    survey: Annotated[Keys, KeysOf("variation", only=_SURVEY_OPTIONS)],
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

    study_file = study_of_table(data, table, averaging=averaging)
    rows = study_file.tables["table"]
    averaging_keys = study_file.document.averaging
    survey["position"] = split_column_list(rows, survey.get("position"))
    survey["distribution"] = get_distributions(survey.get("distribution")) or None
    step = stt.Step(Components(value, **survey), rows)

    taylor_laws = {}
    if averaging.get("by"):
        result, group_column, draws = estimate_groups(step, averaging_keys)
        if taylor:
            for name in value:
                _, law = taylor_law(draws, name, value, group_column, averaging_keys.level)
                taylor_laws[name] = law
    else:
        result = estimate_alone(step, averaging_keys)
        if taylor:
            for name in value:
                taylor_laws[name] = TaylorLaw(name, survey.get("nest", ())).estimate(rows)

    standing = table_standing(rows)
    results = {"result": stt.add_standing(result, standing)}
    for name, law in taylor_laws.items():
        law = law.assign_attrs(question="taylor")
        results[f"Taylor's law for {name}"] = stt.add_standing(law, standing)
    save_and_print(results, out, verbose)

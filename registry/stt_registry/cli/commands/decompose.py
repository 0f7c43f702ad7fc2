"""stt decompose"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from stt_registry import options
from stt_registry.options import Keys, KeysOf


def command(
    *,
    data: Annotated[
        Path | None, Argument(metavar="[DATA]", help="A table with a row for each patch.")
    ] = None,
    formula: options.Formula = None,
    model: Annotated[Keys, KeysOf("model", but=["formula"])],
    se: options.Se = None,
    variation: Annotated[Keys, KeysOf("variation", renamed={"method": "--components-method"})],
    averaging: Annotated[Keys, KeysOf("averaging")],
    table: Annotated[Keys, KeysOf("data")],
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Split a regional value into mean field and terms.

    Variation comes from a table, from --mean and --var, or else from the registered model's card.
    A table's rows are the patches themselves, unless --nest, --error or --distribution is given.
    """
    from stt_registry.cli import inputs, output
    from stt_registry.cli.decomposition import decompose_from_options

    index = inputs.parse_index(model)
    local_model = inputs.local_model(formula, model.get("name"), index)
    model["parameters"] = inputs.with_standard_errors(local_model, model.get("parameters", {}), se)
    if formula:
        model["formula"] = inputs.parse_named_formulas(formula)
    results = decompose_from_options(data, model, variation, averaging, table, scheduler)
    output.save_and_print(results, out, verbose)

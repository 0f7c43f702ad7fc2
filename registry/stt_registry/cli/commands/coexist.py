"""stt coexist"""

from typing import Annotated, Any

from typer import Option

from stt_registry.cli import options
from stt_registry.cli.options import repeated


def command(
    name: options.System,
    param: Annotated[
        list[str] | None, repeated("NAME=VALUE", "A setting of the community; see stt show.")
    ] = None,
    patches: Annotated[int, Option(metavar="N", help="The number of patches.")] = 50_000,
    comparison: Annotated[
        str, Option(metavar="KIND", help="How residents are weighted: scaled or equal.")
    ] = "scaled",
    most_years: Annotated[
        int, Option(metavar="N", help="How long residents may take to settle.")
    ] = 2400,
    seed: options.Seed = 0,
    out: options.Out = None,
) -> None:
    """Test whether species coexist, and find out why."""
    import stt_core as stt
    from stt_registry.catalogue import call_with, get_system, registry
    from stt_registry.cli import inputs, output

    card = get_system(name)
    if card.community is None:
        able = [key for key, other in registry().items["system"].items() if other.community]
        raise stt.InputError(f"{name} declares no community. These do: {', '.join(able)}.")
    community = call_with(card.community, inputs.plain_values(param, "--param"), name)
    how: Any = comparison
    output.deliver(
        stt.coexist(community, patches=patches, comparison=how, most_years=most_years, seed=seed),
        out,
    )

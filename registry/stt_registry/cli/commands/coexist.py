"""stt coexist"""

from typing import Annotated, Any

from typer import Option

from stt_registry.cli import options
from stt_registry.cli.options import repeated


def command(
    name: options.SystemOrStudy,
    param: Annotated[
        list[str] | None,
        repeated("NAME=VALUE", "A parameter, or a system's setting; see stt show."),
    ] = None,
    patches: Annotated[int | None, Option(metavar="N", help="The number of patches.")] = None,
    comparison: Annotated[
        str | None, Option(metavar="KIND", help="How residents are weighted: scaled or equal.")
    ] = None,
    most_years: Annotated[
        int | None, Option(metavar="N", help="The longest to settle, and to average; 2400.")
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="The seed; 0, or the study's.")] = None,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Test whether species coexist, and find out why."""
    import stt_core as stt
    from stt_registry.catalogue import call_with, get_system, registry
    from stt_registry.cli import inputs, output
    from stt_registry.study import run_section

    given: dict[str, Any] = {
        "patches": patches,
        "comparison": comparison,
        "most_years": most_years,
        "seed": seed,
    }
    changes = {key: value for key, value in given.items() if value is not None}
    if inputs.is_study(name):
        changes["parameters"] = inputs.numbers(param, "--param")
        return output.deliver(run_section(name, "coexistence", changes), out, verbose)
    card = get_system(name)
    if card.community is None:
        able = [key for key, other in registry().items["system"].items() if other.community]
        raise stt.InputError(f"{name} declares no community. These do: {', '.join(able)}.")
    community = call_with(card.community, inputs.plain_values(param, "--param"), name)
    return output.deliver(stt.coexist(community, **changes), out, verbose)

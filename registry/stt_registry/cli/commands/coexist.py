"""stt coexist"""

from typing import Annotated

from stt_registry.cli import options
from stt_registry.cli.options import Keys, KeysOf, repeated


def command(
    *,
    name: options.SystemOrStudy,
    param: Annotated[
        list[str] | None,
        repeated("NAME=VALUE", "A parameter, or a system's setting; see stt show."),
    ] = None,
    coexistence: Annotated[Keys, KeysOf("coexistence")],
    averaging: options.Intervals,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Test whether species coexist, and find out why.

    With a study file, the options take the place of its keys.
    """
    import stt_core as stt
    from stt_registry.catalogue import call_with, get_system, registry
    from stt_registry.cli import inputs, output
    from stt_registry.study import run_file

    if inputs.is_study(name):
        parameters = inputs.numbers(param, "--param")
        file = inputs.changed_study(name, parameters, coexistence=coexistence, averaging=averaging)
        return output.deliver(run_file(file, only=["coexistence"]), out, verbose)
    card = get_system(name)
    if card.community is None:
        able = [key for key, other in registry().items["system"].items() if other.community]
        raise stt.InputError(f"{name} declares no community. These do: {', '.join(able)}.")
    community = call_with(card.community, inputs.plain_values(param, "--param"), name)
    keys = inputs.with_tables_read(coexistence) | averaging
    return output.deliver(stt.coexist(community, **keys), out, verbose)

"""stt coexist"""

from typing import Annotated

from stt_registry import options
from stt_registry.options import Keys, KeysOf, repeated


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
    from stt_methods.landscapes.systems import with_tables_read
    from stt_registry import get_system, registry
    from stt_registry.toolkit.commands import (
        is_study,
        parse_numbers,
        parse_values,
        read_study_with_options,
        save_and_print,
    )
    from stt_registry.toolkit.studies import call_with_options, run_file

    if is_study(name):
        parameters = parse_numbers(param, "--param")
        file = read_study_with_options(
            name, parameters, coexistence=coexistence, averaging=averaging
        )
        return save_and_print(run_file(file, only=["coexistence"]), out, verbose)
    card = get_system(name)
    if card.community is None:
        able = [key for key, other in registry().items["system"].items() if other.community]
        raise stt.InputError(f"{name} declares no community. These do: {', '.join(able)}.")
    community = call_with_options(card.community, parse_values(param, "--param"), name)
    keys = with_tables_read(coexistence) | averaging
    return save_and_print(stt.coexist(community, **keys), out, verbose)

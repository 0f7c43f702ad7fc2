"""stt list"""


def command() -> None:
    """List the systems and all else that plugins offer."""
    import pandas as pd

    from stt_registry.catalogue import KINDS, registry
    from stt_registry.cli import output

    found = registry()
    rows = [[name, card.title, card.standing] for name, card in found.items["system"].items()]
    output.show_table(
        "Systems", pd.DataFrame(rows, columns=["name", "title", "standing"]), len(rows)
    )
    print()
    for kind in KINDS[1:]:
        if found.items[kind]:
            title = "Further keys" if kind == "key" else f"{kind.capitalize().replace('_', ' ')}s"
            output.print_paragraph(f"{title}: {', '.join(sorted(found.items[kind]))}")
    for problem in found.problems:
        output.print_warning(problem)

"""stt list"""


def command() -> None:
    """List the systems and all else that plugins offer."""
    import pandas as pd

    from stt_registry.catalogue import KINDS, registry
    from stt_registry.cli import output

    catalogue = registry()
    rows = [[name, card.title, card.standing] for name, card in catalogue.items["system"].items()]
    systems = pd.DataFrame(rows, columns=["name", "title", "standing"])
    output.print_table("Systems", systems, most_rows=len(systems))
    print()
    for kind in KINDS:
        if kind == "system" or not catalogue.items[kind]:
            continue
        if kind == "key":
            title = "Further keys"
        else:
            title = kind.capitalize().replace("_", " ") + "s"
        names = ", ".join(sorted(catalogue.items[kind]))
        output.print_paragraph(f"{title}: {names}")
    for problem in catalogue.problems:
        output.print_warning(problem)

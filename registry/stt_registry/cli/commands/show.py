"""stt show"""

from stt_registry import options


def command(name: options.System) -> None:
    """Show a model's equations, parameters and citation."""
    import inspect

    from stt_registry import describe
    from stt_registry.catalogue import registry
    from stt_registry.cli import output
    from stt_registry.lookup import get_model

    card = registry().items["system"].get(name)
    model = get_model(name)
    output.print_paragraph(f"{card.title}. {card.summary}" if card else name)
    own = {
        "Equations": describe.equations_table({name: model}),
        "Inputs": describe.inputs_table({name: model}),
    }
    for title, table in (describe.card_tables(card) if card else own).items():
        output.show_table(title, table, len(table))
    if card and card.community:
        print(
            f"\nSettings for stt coexist {name} --param "
            f"NAME=VALUE\n{inspect.getdoc(card.community)}"
        )
    for citation in model.citations:
        print()
        output.print_paragraph(f"Cite: {citation}")

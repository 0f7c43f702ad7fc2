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
    if card:
        output.print_paragraph(f"{card.title}. {card.summary}")
        tables = describe.card_tables(card)
    else:
        output.print_paragraph(name)
        tables = {
            "Equations": describe.equations_table({name: model}),
            "Inputs": describe.inputs_table({name: model}),
        }
    for title, table in tables.items():
        output.print_table(title, table, most_rows=len(table))
    if card and card.community:
        print(f"\nSettings for stt coexist {name} --param NAME=VALUE")
        print(inspect.getdoc(card.community))
    for citation in model.citations:
        print()
        output.print_paragraph(f"Cite: {citation}")

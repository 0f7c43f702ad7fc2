"""An import-linter contract: a method imports only what its ``BUILDS_ON`` leads to."""

from importlib import import_module

from importlinter import Contract, ContractCheck, fields, output


def foundations(method: str) -> set[str]:
    """Return the methods that a method builds on, directly or by way of others."""
    methods = set()
    for module in getattr(import_module(method), "BUILDS_ON", ()):
        methods.add(module.__name__)
        methods |= foundations(module.__name__)
    return methods


class DeclaredMethods(Contract):
    package = fields.StringField()

    def check(self, graph, verbose):
        methods = graph.find_children(self.package)
        undeclared = []
        for method in sorted(methods):
            forbidden = methods - {method} - foundations(method)
            for other in sorted(forbidden):
                if graph.direct_import_exists(importer=method, imported=other, as_packages=True):
                    undeclared.append((method, other))
        return ContractCheck(kept=not undeclared, metadata={"undeclared": undeclared})

    def render_broken_contract(self, check):
        for method, other in check.metadata["undeclared"]:
            output.print_error(f"{method} imports {other}, which is not in its BUILDS_ON.")

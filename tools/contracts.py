"""An import-linter contract: a method imports only what its ``BUILDS_ON`` leads to."""

from importlib import import_module

from importlinter import Contract, ContractCheck, fields, output


def foundations(method: str) -> set[str]:
    """The methods that one builds on, directly or by way of others."""
    declared = {other.__name__ for other in getattr(import_module(method), "BUILDS_ON", ())}
    return declared.union(*map(foundations, declared))


class DeclaredMethods(Contract):
    package = fields.StringField()

    def check(self, graph, verbose):
        methods = graph.find_children(self.package)
        undeclared = [
            (method, other)
            for method in sorted(methods)
            for other in sorted(methods - {method} - foundations(method))
            if graph.direct_import_exists(importer=method, imported=other, as_packages=True)
        ]
        return ContractCheck(kept=not undeclared, metadata={"undeclared": undeclared})

    def render_broken_contract(self, check):
        for method, other in check.metadata["undeclared"]:
            output.print_error(f"{method} imports {other}, which is not in its BUILDS_ON.")

"""Parsing formulas and indexed names, and combining models."""

from stt_core.models.bundle import FormulaBundle
from stt_core.models.combined import ProcessModel, ProcessSum, add_models
from stt_core.models.expression import FUNCTIONS, OPERATIONS, ExpressionBuilder
from stt_core.models.formula import with_zero_inputs
from stt_core.models.parser import formula_tokens, has_definitions, parse_formula
from stt_core.names import Name
from stt_core.quantities import Role, Values, base_and_subscripts, split_names

__all__ = [
    "FUNCTIONS",
    "OPERATIONS",
    "ExpressionBuilder",
    "FormulaBundle",
    "Name",
    "ProcessModel",
    "ProcessSum",
    "Role",
    "Values",
    "add_models",
    "base_and_subscripts",
    "formula_tokens",
    "has_definitions",
    "parse_formula",
    "split_names",
    "with_zero_inputs",
]

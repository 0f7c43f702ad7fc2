"""Local models, from formula text or from NumPy functions."""

from stt_core.models.formula import FormulaModel
from stt_core.models.function import FunctionModel

__all__ = ["FormulaModel", "FunctionModel"]

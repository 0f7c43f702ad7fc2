"""The mean yield that the moments of E and C imply (Melbourne et al. 2005, eqs 13.13-14)."""

from __future__ import annotations

import numpy as np

from stt_core import FormulaModel, Moments, Quadratic
from stt_core.toolkit.distributions import Array
from stt_methods.removal.likelihood import QUANTITIES

YIELD_MODEL = FormulaModel({"yield": "exp(E - C)"})

TERM_LETTERS = {"yield:Var(E)": "a", "yield:Var(C)": "b", "yield:Cov(E,C)": "c"}
"""The terms of the mean yield, each with its letter in those equations."""

FORMS = ("E only", "mean-field", "full", "full (13.14)", "full (lognormal)")
"""The ways in which the mean yield is worked out."""


def terms_and_mean_yields(quantities: Array) -> Array:
    """Return terms a to c, and then the mean yield in each of ``FORMS``, for each experiment.

    ``quantities`` has a row for each experiment, which starts with ``QUANTITIES``.
    """
    mean_e, mean_c, var_e, var_c, covariance = quantities.T[: len(QUANTITIES)]
    means = {"E": mean_e, "C": mean_c}
    moments = Moments(means, {"E": var_e, "C": var_c}, {("E", "C"): covariance})
    (process,) = YIELD_MODEL.processes
    terms = Quadratic().average(process, moments, ["E", "C"], means).pairs
    a = terms["E", "E"]
    b = terms["C", "C"]
    c = terms["E", "C"]

    e_only = np.exp(mean_e) * (1 + var_e / 2)
    mean_field = process(means)
    expansion = mean_field + a + b + c  # Eq. 13.14.
    full = expansion + a * b / mean_field  # Eq. 13.13.
    with np.errstate(over="ignore"):
        lognormal = np.minimum(mean_field * np.exp((var_e + var_c) / 2 - covariance), 1e300)
    return np.column_stack([a, b, c, e_only, mean_field, full, expansion, lognormal])

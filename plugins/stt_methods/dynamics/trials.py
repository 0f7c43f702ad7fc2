"""Trying a plugin's model or variation in dynamics, for ``stt check``."""

from __future__ import annotations

import numpy as np

import stt_core as stt
from stt_methods.dynamics.closures import ProportionalVariance
from stt_methods.dynamics.equilibria import equilibria_with_roots
from stt_methods.dynamics.regional import RegionalModel


def try_variation(variation: stt.SpatialVariation) -> None:
    """Logistic growth of the first variable, whose regional rate needs only its two moments."""
    state, *others = variation.names
    mean = float(variation.mean_of(state))
    if not mean > 0:
        return  # It is not a density, so it cannot be a state.
    formulas = {"growth": f"{state}*(1 - {state}/{4 * mean!r})"}
    formulas |= {f"unused {name}": f"0*{name}" for name in others}
    model = stt.FormulaModel(formulas, time="continuous", states=state)
    # A variance that equals the mean may be all that this kind of variation can have.
    if np.isclose(variation.covariance_of(state, state), mean):
        closure = ProportionalVariance()
    else:
        closure = None
    regional = RegionalModel(model, variation, closure)
    found = equilibria_with_roots(regional, (mean / 1000, 5 * mean))[0]
    for root in found.density.values[-1]:
        variance = regional.variances({state: root})[state]
        if not np.allclose(root**2 + variance, 4 * mean * root, 1e-2, 0):
            raise AssertionError("its moments do not follow the mean in dynamics")


def try_model(model: stt.LocalModel, patches: stt.SpatialVariation) -> None:
    """At the observed means, the regional model must give what the decomposition does."""
    if not model.time:
        return
    regional = RegionalModel(model, patches)
    rates = regional.function("quadratic")(0.0, regional.observed)
    expected = stt.decompose(model, patches, methods="quadratic").regional.values.ravel()
    if not np.allclose(rates, expected, 1e-3, 1e-9 * np.abs(expected).max()):
        raise AssertionError("its regional model differs")

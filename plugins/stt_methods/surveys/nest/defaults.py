"""What a plain nest assumes unless told: distributions, scales and formulas to measure."""

from __future__ import annotations

import numpy as np

from stt_core import LocalModel, Lognormal, Normal
from stt_core.toolkit.distributions import Family
from stt_core.toolkit.formulas import formula_tokens, parse_formula
from stt_methods.surveys.links import CUBE_ROOT
from stt_methods.surveys.nest.scaled import ScaledSurvey

_SDS_CLEAR_OF_ZERO = 4  # A normal variable whose mean is further above 0 is hardly ever negative.


def implied_distributions(scaled: ScaledSurvey) -> dict[str, Family] | None:
    """Return the distributions that the model implies, if each is lognormal or normal.

    There are none if a normal distribution would take a positive variable below 0.
    """
    families: dict[str, Family] = {}
    for name, link in scaled.transforms.items():
        if link == "log":
            families[name] = Lognormal
            continue
        if link:
            return None
        values = scaled.densities[name]
        if np.nanmin(values) < 0 or np.nanmean(values) > _SDS_CLEAR_OF_ZERO * np.nanstd(values):
            families[name] = Normal
        else:
            return None
    return families


def formula_to_measure(model: LocalModel | None, function: str, partner: str) -> str:
    """Return the formula whose covariance with ``partner`` is measured.

    A process's name stands for that process with the partner at 1, whichever form was chosen.
    """
    if model:
        for process in model.processes:
            if process.name == function and process.text:
                return _with_input_at_one(process.text, partner)
    return function


def _with_input_at_one(formula: str, name: str) -> str:
    """Put 1 in the place of an input, or leave it out if it is the last factor."""
    tokens = formula_tokens(formula)
    last_texts = [text for _, text, _ in tokens[-2:]]
    if last_texts == ["*", name]:
        _, _, start_of_factor = tokens[-2]
        formula = formula[:start_of_factor].rstrip()
        tokens = tokens[:-2]
    # From the end, so that the positions of the earlier tokens stay right.
    for kind, text, start in reversed(tokens):
        if kind == "name" and parse_formula(text).names == (name,):
            formula = formula[:start] + "1" + formula[start + len(text) :]
    return formula


def working_scale(scaled: ScaledSurvey, name: str, level: int, named: str | None) -> str | None:
    """Choose the scale on which a variable's patches are most nearly normal.

    Args:
        scaled: The survey.
        name: The variable.
        level: The level whose units are the patches.
        named: The scale that a named distribution calls for. With none, the likeliest scale is
            chosen (Box & Cox 1964).

    Returns:
        ``"log"``, the cube root, or ``None`` for the natural scale.
    """
    values = scaled.densities[name]
    lowest = np.nanmin(values)
    if lowest < 0 or named == "natural" or lowest == np.nanmax(values):
        return None
    if named == CUBE_ROOT or lowest == 0:
        return CUBE_ROOT
    if named == "log":
        return "log"
    # It is the patches that must be normal. The errors within them often suit another scale.
    logs = np.log(scaled.survey.unit_means(values, level).means)
    logs -= logs.mean()  # Over their geometric mean, the Box-Cox transforms need no Jacobian.
    on_each_scale = {"log": logs, CUBE_ROOT: 3 * np.exp(logs / 3), None: np.exp(logs)}
    return min(on_each_scale, key=lambda link: on_each_scale[link].var())

"""From the options of ``stt decompose`` to variation, or to the step that estimates it."""

from collections.abc import Mapping, Sequence
from typing import Any

import stt_core as stt
from stt_core.errors import InputError
from stt_core.variation.families import with_distribution
from stt_registry.cli import inputs

Texts = Sequence[str] | None


def known_variation(
    mean: Texts, var: Texts, cov: Texts, distribution: Texts
) -> stt.SpatialVariation | None:
    """The variation that is given by its moments, if any."""
    if not (mean or var or cov):
        return None
    variances, shapes = inputs.settings(var, "--var"), inputs.distributions(distribution)
    if shapes == "empirical":
        raise InputError("An empirical distribution needs a table, and no --mean.")
    moments = stt.Moments(inputs.settings(mean, "--mean"), variances, inputs.settings(cov, "--cov"))
    if shapes is None and (lacking := moments.means.keys() - variances.keys()):
        name = min(lacking)
        raise InputError(f"--mean {name} needs --var {name}=... too. To fix it, use --param.")
    return with_distribution(moments, shapes)


def survey_step(sample: stt.Sample, design: Mapping[str, Any]) -> stt.Step:
    """The step for a sample's columns, given the options of ``Components`` that were set."""
    given = {key: value for key, value in design.items() if value}
    estimator: stt.Estimator
    if given.keys() == {"position"}:
        estimator = stt.SampleMoments(sample.columns, weight=sample.weight, **given)
    elif sample.weight:
        raise InputError("--weight is for rows that are the patches. For counts, use --effort.")
    else:
        estimator = stt.Components(sample.columns, **given)
    return stt.Step(estimator, sample.table, units=sample.units)

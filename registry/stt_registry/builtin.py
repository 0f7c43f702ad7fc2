"""The core's own variations, estimators and averagers, registered as any plugin's would be."""

from collections.abc import Callable, Mapping

import stt_core as stt
from stt_core.variation.families import FAMILIES
from stt_registry.hooks import hookimpl


@hookimpl
def stt_variations() -> Mapping[str, Callable[..., stt.SpatialVariation]]:
    return FAMILIES


@hookimpl
def stt_estimators() -> Mapping[str, Callable[..., stt.Estimator]]:
    return {
        "likelihood": stt.Likelihood,
        "components": stt.Components,
        "sample-moments": stt.SampleMoments,
        "taylor": stt.TaylorLaw,
        "removal": stt.RemovalExperiment,
    }


@hookimpl
def stt_averagers() -> Mapping[str, Callable[..., stt.Averager]]:
    return {kind.name: kind for kind in (stt.Quadratic, stt.Exact, stt.MonteCarlo)}

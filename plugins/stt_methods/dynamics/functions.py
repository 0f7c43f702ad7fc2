"""The Python route to a regional model's equilibria."""

import xarray as xr

from stt_core.toolkit.questions import Averaging, Study, execute_study
from stt_core.toolkit.results import Sweep
from stt_methods.dynamics.equilibria import Within, equilibria_with_roots
from stt_methods.dynamics.questions import DynamicsQuestion
from stt_methods.dynamics.regional import RegionalModel


def equilibria(regional: RegionalModel, *, within: Within = None) -> xr.Dataset:
    """Find all equilibria and their stability, for the mean-field, quadratic and exact models.

    Args:
        within: The lowest and highest mean, for all states or by name. By default, from 0 to
            1e12 times the observed mean.
    """
    if not Sweep.of(regional.variation, regional.model.values).dims:
        return equilibria_with_roots(regional, within)[0]
    closure = regional.moments or regional.closures or None
    study = Study(
        model=regional.model,
        variation=regional.variation,
        averaging=Averaging(intervals=0),
        questions={"dynamics": DynamicsQuestion(closure=closure, within=within)},
        only=["dynamics"],
    )
    return execute_study(study)["equilibria"]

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
        regional: The local model with its variation and closure.
        within: The lowest and highest mean to search, for all states or by name. By default, from 0
            to 1e12 times the observed mean.

    Returns:
        A result along ``method`` and ``root``, with each equilibrium's ``density``, whether it is
        ``stable``, and its leading ``eigenvalue``: the modulus in discrete time, and the real part
        in continuous time. With several states, ``density`` is along ``state`` too.

    Examples:
        >>> import stt_core as stt
        >>> logistic = stt.FormulaModel(
        ...     {"growth": "r*N*(1 - N/K)"},
        ...     parameters={"r": 0.5, "K": 100},
        ...     time="continuous",
        ...     states="N",
        ... )
        >>> regional = stt.RegionalModel(logistic, stt.Gamma("N", mean=60, cv=0.5))
        >>> exact = stt.equilibria(regional).sel(method="exact")
        >>> exact.density.values.round(1).tolist()  # The second is K/(1 + CV²).
        [0.0, 80.0]
        >>> exact.stable.values.tolist()
        [False, True]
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

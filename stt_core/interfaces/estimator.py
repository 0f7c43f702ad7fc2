"""``Estimator``: what a table says about a model or about variation, as a ``Finding``."""

from __future__ import annotations

from abc import ABC
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import attrs
import numpy as np

from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.interfaces.vectorised import MaybeVectorised
from stt_core.quantities import (
    Array,
    Values,
    as_texts,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Estimator(ABC):  # noqa: B024  (A subclass writes either method.)
    """What a table says about a model or about variation. A subclass writes one of two methods.

    ``estimate`` is enough if the result's ``Layout`` has a ``finding``, as those of the bundled
    estimators do. ``find`` can describe any model or variation, and can give its own draws.
    The instance holds the choices (columns, errors, seed). The table is left as it was.
    """

    __slots__ = ()

    uses_model: ClassVar[bool] = False
    """Whether ``find`` needs the model so far. A staged fit gets the earlier fits in any case."""

    def estimate(self, table: pd.DataFrame) -> xr.Dataset:
        """Return a labelled result, or raise ``InputError``."""
        if type(self).find is Estimator.find:
            raise NotImplementedError(f"{type(self).__name__} must write estimate or find.")
        return self.find(table, None).result

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        """Return a finding, or raise ``InputError``."""
        return Finding(self.estimate(table))

    def with_defaults(self, table: pd.DataFrame) -> Estimator:
        """Fix any choice that it would make from its table, such as a reference level.

        A study does this before ``by`` splits the rows, so that the groups can be compared.
        """
        return self

    def with_fixed(self, values: Mapping[str, float]) -> Estimator | None:
        """Hold some of the parameters that its finding declares ``fixed`` at other values.

        A sweep of such a parameter then fits again at each value. With ``None``, the fit is kept
        as it is, and the result warns.
        """
        return None

    def parameters_used(self, model: LocalModel) -> Collection[str]:
        """Name the inputs of ``model`` whose values bear on what it finds.

        A sweep of any of them estimates again at each value.
        """
        return model.inputs if self.uses_model else ()


Numbers: TypeAlias = Mapping[str, Any]
"""An estimate as numbers or plain arrays, by name. In a batch of draws, each has a further first
axis, and NaN marks a draw that failed."""


class Finding(MaybeVectorised):
    """What an estimator found in one table, in the form that an analysis works with.

    As it stands it describes a fit: ``numbers`` are parameters, and ``model`` is the fitted model.
    To describe spatial variation, a subclass writes ``variation``. To give intervals without
    resampling the table, it writes ``draw``.

    Attributes:
        result: The labelled result, from ``make_result``.
        numbers: With none, they are read from the result, if its ``Layout`` says how.
        units: The columns that mark the table's independent units. With none, those are the rows.
    """

    result: xr.Dataset
    numbers: Numbers | None = None
    model: LocalModel | None = None
    units: tuple[str, ...] = ()

    vectorised_methods = ("variation",)
    vectorised: ClassVar[bool] = True

    def __init__(
        self,
        result: xr.Dataset,
        numbers: Numbers | None = None,
        *,
        model: LocalModel | None = None,
        units: Sequence[str] = (),
    ) -> None:
        self.result = result
        self.numbers = numbers
        self.model = model
        self.units = as_texts(units)

    def variation(self, numbers: Numbers) -> SpatialVariation | None:
        """Return the variation that these numbers describe: the estimates, or a draw of them."""
        return None

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        """Return draws of the numbers, whose spread shows how well they are known.

        ``earlier`` holds the same draws of any parameters that were fitted before this step.
        """
        raise NotImplementedError

    def prepared(self, count: int, generator: np.random.Generator) -> Finding:
        """Do once any work that all the draws share. A study then calls ``draw`` block by block."""
        return self

    @property
    def draw_method(self) -> str:
        """What ``draw`` does, in words for a methods section. If empty, the table is resampled."""
        if type(self).draw is Finding.draw:
            return ""
        return "the estimator's own draws"

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        """Estimate on many resamples at once. Without this, each is treated as its own table.

        ``counts`` (resample, row) says how often each resample holds each row.
        """
        raise NotImplementedError

    @property
    def can_refit(self) -> bool:
        """Whether ``refit`` works. By default it does if a subclass has written it."""
        return type(self).refit is not Finding.refit

    def numbers_from(self, other: Finding) -> Numbers:
        """Read these same numbers from what the estimator found in a resample."""
        assert other.numbers is not None
        return other.numbers

    def within(self, units: tuple[str, ...]) -> Finding:
        """This finding with those as its independent units, if it can treat them so."""
        return self

    @property
    def rivals(self) -> Mapping[str, Finding]:
        """Other models, or other shapes of variation, that cannot be set aside, by name.

        Intervals span them all.
        """
        return {}

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated | None:
        """New data for planning, with the estimates as the truth. Without it, units are resampled.

        ``table`` has the pilot's columns in the planned layout, and the true values of whatever
        has been simulated so far.
        """
        return None

    @property
    def can_simulate(self) -> bool:
        """Whether ``simulate`` works. By default it does if a subclass has written it."""
        return type(self).simulate is not Finding.simulate

    def declaration(self) -> Declaration | None:
        """Tell a study what to check. With ``None``, that is read from the result's layout."""
        return None

    def interval_warnings(self, resampled: bool) -> Iterable[str]:
        """Warn about intervals that rest on this finding's draws, or on resampling its table.

        Plain text counts as a failed check of the ``Units``.
        """
        return ()

    def doubts(self, resampled: bool) -> Iterable[str]:
        """Give ``interval_warnings`` under its older name. A subclass may write either."""
        return self.interval_warnings(resampled)


@attrs.frozen(kw_only=True, eq=False)
class Declaration:
    """What a finding tells a study about itself. Each item turns on a check, and none is needed.

    Attributes:
        candidate: The name of the fitted model, among ``candidates``.
        candidates: The names of all the models that were ranked.
        response: The column that the fitted model predicts.
        predictors: The lowest and highest value of each input in the fitted data.
        fixed: The parameters that were held at a value during the fit.
        fixed_keys: The keys that held them, if any had letters, such as ``b[i]``.
        is_rate: Whether the fitted model was integrated over time, as a rate of change.
        nest: The survey's levels, outermost first, whose numbers of units a plan can vary.
        occasion, strata: The survey's columns of those, which a plan keeps apart from the nest.
        counted_columns: The columns that it takes to be counts, and so noisy.
        if_counted: For each column that it takes to be exact, the warning if another step does not.
        includes_sampling_error: Whether the variation takes each row to be an exact patch.
        tests_units: Whether it would have warned if its units were not independent.
        own_values: The variation over the units' own values, to check a named distribution by.
        misfits: For each input whose values do not suit that distribution: the evidence, and the
            mend.
        undetermined: For each parameter that the data say nothing about, other estimates that fit
            just as well, from its lowest value to its highest.
        bounded: Those of them whose lowest and highest values are its bounds.
        planning_warnings: The ways in which its simulated surveys are kinder than real ones.
    """

    candidate: str = ""
    candidates: Sequence[str] = ()
    response: str = ""
    predictors: Mapping[str, tuple[float, float]] = attrs.field(factory=dict)
    fixed: Values = attrs.field(factory=dict)
    fixed_keys: Sequence[str] = ()
    is_rate: bool = False
    nest: tuple[str, ...] = ()
    occasion: str | None = None
    strata: str | None = None
    counted_columns: Sequence[str] = ()
    if_counted: Mapping[str, str] = attrs.field(factory=dict)
    includes_sampling_error: bool = False
    tests_units: bool = False
    own_values: SpatialVariation | None = None
    misfits: Sequence[tuple[str, str]] = ()
    planning_warnings: Sequence[str] = ()
    undetermined: Mapping[str, Sequence[Values]] = attrs.field(factory=dict)
    bounded: Sequence[str] = ()


@attrs.frozen(eq=False)
class Simulated:
    """Simulated columns by name: as they would be ``observed``, and their ``true`` values.

    ``variation`` is the population that they come from, where that is not quite the estimated one.
    """

    observed: Mapping[str, Array]
    true: Mapping[str, Array] = attrs.field(factory=dict)
    variation: SpatialVariation | None = None

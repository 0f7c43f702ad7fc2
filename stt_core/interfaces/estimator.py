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
from stt_core.quantities import Array, Values, as_texts

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Estimator(ABC):  # noqa: B024  (A subclass writes either method.)
    """A way to estimate a model's parameters, or spatial variation, from a table.

    A subclass writes either ``find`` or ``estimate``. ``find`` can describe any model or variation,
    and can supply its own draws for intervals. ``estimate`` is enough if the ``Layout`` of its
    result has a ``finding``, as the layouts of the bundled estimators do.

    An instance holds the user's choices, such as the columns, the errors and the seed. It must
    leave the table unchanged.
    """

    __slots__ = ()

    uses_model: ClassVar[bool] = False
    """Whether ``find`` needs the model so far. A staged fit gets the earlier fits in any case."""

    def estimate(self, table: pd.DataFrame) -> xr.Dataset:
        """Estimate from a table, and return only the labelled result.

        Args:
            table: The data.

        Returns:
            A result from ``make_result``. By default, the result of ``find``.

        Raises:
            InputError: If the table cannot be used.
        """
        if type(self).find is Estimator.find:
            raise NotImplementedError(f"{type(self).__name__} must write estimate or find.")
        return self.find(table, None).result

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        """Estimate from a table, and return the estimates in the form that a study works with.

        Args:
            table: The data, or a resample of them.
            model: The study's model so far, if ``uses_model`` is set or this is a staged fit.
                Otherwise ``None``.

        Returns:
            The finding. By default, one that holds the result of ``estimate``.

        Raises:
            InputError: If the table cannot be used.
        """
        return Finding(self.estimate(table))

    def with_defaults(self, table: pd.DataFrame) -> Estimator:
        """Fix any choice that the estimator would make from its table, such as a reference level.

        A study calls this before ``by`` splits the rows, so that the groups can be compared.

        Args:
            table: The rows of all the groups together.

        Returns:
            An estimator with those choices made. By default, this one.
        """
        return self

    def with_fixed(self, values: Mapping[str, float]) -> Estimator | None:
        """Change the values of parameters that are held fixed during the fit.

        A study uses this to fit again at each value, when such a parameter is swept.

        Args:
            values: New values for some of the parameters that the finding declares ``fixed``. It
                is empty when the study only asks whether the estimator can do this.

        Returns:
            An estimator that holds them at those values. With ``None``, the default, a sweep keeps
            the fit as it is, and the result warns of that.
        """
        return None

    def parameters_used(self, model: LocalModel) -> Collection[str]:
        """Name the model's inputs whose values affect the estimates.

        If any of them is swept, the study estimates again at each value.

        Args:
            model: The model that ``find`` is given.

        Returns:
            Their names. By default, every input if ``uses_model`` is set, and otherwise none.
        """
        if self.uses_model:
            return model.inputs
        return ()


Numbers: TypeAlias = Mapping[str, Any]
"""Estimates as numbers or plain arrays, by name. In a batch of draws, each has a further first
axis that runs over the draws, and NaN marks a draw that failed."""


class Finding(MaybeVectorised):
    """What an estimator found in one table, in the form that a study works with.

    Used as it is, this class describes a fit: ``numbers`` are the parameters, and ``model`` is the
    fitted model. To describe spatial variation, a subclass writes ``variation``. To give intervals
    without resampling the table, it writes ``draw``. All the other methods are optional.

    Attributes:
        result: The labelled result, from ``make_result``.
        numbers: The estimates, as numbers or plain arrays by name. With ``None`` they are read from
            the result, if its ``Layout`` says how.
        model: The fitted model, if this is a fit.
        units: The columns that mark the table's independent units, such as its sites. With none,
            each row is a unit.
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
        """Build the spatial variation that some numbers describe.

        Args:
            numbers: The estimates, or one draw of them. If the subclass sets ``vectorised``, they
                may be a whole batch of draws.

        Returns:
            The variation. By default ``None``, which means that the finding is a fit.
        """
        return None

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        """Draw values of the numbers, whose spread shows how well they are known.

        If a subclass does not write this, the study resamples the table.

        Args:
            count: How many draws to make.
            generator: The source of all random numbers.
            earlier: The matching draws of any parameters that were fitted before this step.

        Returns:
            Each of ``numbers``, with a further first axis of length ``count``. NaN marks a draw
            that failed.
        """
        raise NotImplementedError

    def prepared(self, count: int, generator: np.random.Generator) -> Finding:
        """Do any work that all the draws share, so that it is done only once.

        Args:
            count: How many draws will be made in all.
            generator: The source of any random numbers for that work.

        Returns:
            The finding whose ``draw`` the study then calls, for one block of draws at a time. By
            default, this one.
        """
        return self

    @property
    def draw_method(self) -> str:
        """What ``draw`` does, in words for a methods section. If empty, the table is resampled."""
        if type(self).draw is Finding.draw:
            return ""
        return "the estimator's own draws"

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        """Estimate from many resamples of the table at once.

        If a subclass does not write this, the study builds a table for each resample, and calls the
        estimator on each in turn.

        Args:
            counts: How often each resample holds each row, with shape (resamples, rows).
            generator: The source of any random numbers.
            earlier: The matching draws of any parameters that were fitted before this step.

        Returns:
            Each of ``numbers``, with a further first axis that runs over the resamples. NaN marks a
            resample that failed.
        """
        raise NotImplementedError

    @property
    def can_refit(self) -> bool:
        """Whether ``refit`` works. By default it does if a subclass has written it."""
        return type(self).refit is not Finding.refit

    def numbers_from(self, other: Finding) -> Numbers:
        """Read this finding's numbers from the finding for a resample.

        Args:
            other: What the same estimator found in a resample of the table.

        Returns:
            The resample's estimates, with the same names and shapes as ``numbers``. By default,
            ``other.numbers``.
        """
        assert other.numbers is not None
        return other.numbers

    def within(self, units: tuple[str, ...]) -> Finding:
        """Treat other groups of rows as the independent units, if the finding can.

        Args:
            units: The columns that mark the independent units of the study's table.

        Returns:
            A finding whose draws allow for those units. By default, this one unchanged.
        """
        return self

    @property
    def rivals(self) -> Mapping[str, Finding]:
        """Findings for other models or shapes of variation that the data do not rule out, by name.

        Intervals are widened to span them all.
        """
        return {}

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated | None:
        """Simulate new data for planning a survey, taking the estimates to be the truth.

        If a subclass does not write this, planning resamples the units of the pilot survey.

        Args:
            table: The pilot's columns, in the planned layout. It holds the true values of whatever
                has been simulated so far.
            generator: The source of all random numbers.

        Returns:
            The simulated columns, or ``None`` if there are none.
        """
        return None

    @property
    def can_simulate(self) -> bool:
        """Whether ``simulate`` works. By default it does if a subclass has written it."""
        return type(self).simulate is not Finding.simulate

    def declaration(self) -> Declaration | None:
        """Tell the study what it needs to know to check this finding.

        Returns:
            The declaration. With ``None``, the default, the study uses the ``declaration`` of the
            result's ``Layout``.
        """
        return None

    def interval_warnings(self, resampled: bool) -> Iterable[str]:
        """Warn about the intervals that rest on this finding.

        Args:
            resampled: True if the intervals come from resampling the table, and false if they come
                from ``draw``.

        Returns:
            Warnings, each as a ``Check`` or as plain text. Plain text counts as a failed check on
            the topic ``Units``. By default there are none.
        """
        return ()

    def doubts(self, resampled: bool) -> Iterable[str]:
        """Call ``interval_warnings``, of which this is the older name. A subclass may write either.

        Args:
            resampled: True if the intervals come from resampling the table.

        Returns:
            The warnings about the intervals.
        """
        return self.interval_warnings(resampled)


@attrs.frozen(kw_only=True, eq=False)
class Declaration:
    """What a finding tells a study about itself. Each field is optional, and turns on a check.

    Attributes:
        candidate: The name of the fitted model, which is one of ``candidates``.
        candidates: The names of all the models that were ranked.
        response: The column that the fitted model predicts.
        predictors: The lowest and highest value of each input in the fitted data.
        fixed: The parameters that were held at a value during the fit, with those values.
        fixed_keys: The keys that held those parameters, if any key had index letters, as ``b[i]``
            has.
        is_rate: Whether the fitted model is a rate of change, which was integrated over time.
        nest: The survey's levels, outermost first. A plan can vary the number of units at each.
        occasion: The survey's column of occasions, which a plan keeps apart from the levels.
        strata: The survey's column of strata, which a plan also keeps apart from the levels.
        counted_columns: The columns that the estimator treats as counts, with sampling noise.
        if_counted: For each column that the estimator treats as exact, the warning to give if
            another step treats it as a count.
        includes_sampling_error: Whether the variation takes each row to be an exact patch, so that
            any sampling error is counted as spatial variation.
        tests_units: Whether the estimator would have warned if its units were not independent.
        own_values: The variation among the units' observed values. The study compares a named
            distribution with it.
        misfits: A pair of texts for each input whose values do not suit the named distribution: the
            evidence, and what the user can do about it.
        planning_warnings: The ways in which its simulated surveys are better behaved than real
            ones.
        undetermined: For each parameter that the data say nothing about, other sets of estimates
            that fit just as well, in order from that parameter's lowest value to its highest.
        bounded: The undetermined parameters whose lowest and highest values are their bounds.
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
    """The columns that ``Finding.simulate`` makes, with a value for each row of its table.

    Attributes:
        observed: The values as a survey would record them, with sampling error, by column.
        true: The values without sampling error, by column. Later steps simulate from these.
        variation: The population that the values come from, if it differs from the estimated
            variation.
    """

    observed: Mapping[str, Array]
    true: Mapping[str, Array] = attrs.field(factory=dict)
    variation: SpatialVariation | None = None

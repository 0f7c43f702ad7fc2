"""``Question``: what a study asks of its model and its variation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import attrs
import xarray as xr

from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.quantities import Over
from stt_core.sections import Section


@attrs.frozen(kw_only=True, eq=False)
class Question(Section, ABC):
    """Something to work out from a model and its variation, such as an equilibrium.

    A subclass writes ``answer``, and all the other methods are optional. Its attrs fields, each
    declared with ``key``, become the keys of its section in a study file. The study supplies the
    intervals, the groups and the sweeps, so a question needs no code for them.
    """

    @abstractmethod
    def answer(self, model: LocalModel, variation: SpatialVariation) -> xr.Dataset:
        """Answer the question for one set of numbers.

        The study calls this at the estimates, and again for each draw and each value of a sweep.

        Args:
            model: The local model, with a single value for each parameter.
            variation: How its inputs vary among patches.

        Returns:
            A variable for each answer. From the draws, the study adds ``X_interval`` for each
            number ``X``, and ``X_share`` for each yes or no. If you include an ``X_error``, it is
            taken to be the Monte Carlo standard error of ``X``, and it widens the interval.

        Raises:
            InputError: If there is no answer for these numbers.
        """

    # All that follows is optional.

    def statistics(self, estimates: Any) -> Mapping[str, Any] | None:
        """Answer in a form that can be repeated on whole batches of draws.

        To use this in place of ``answer``, subclass the toolkit's ``BatchedQuestion``.

        Args:
            estimates: The study's ``Estimates``, which hold its model and its variation.

        Returns:
            A ``Statistic`` for each result, by name. With ``None``, the default, the study calls
            ``answer`` in a loop.
        """
        return None

    def values_at_once(self, estimates: Any) -> int:
        """Say how many values of a sweep a ``BatchedQuestion`` can answer together.

        Args:
            estimates: The study's ``Estimates``.

        Returns:
            The most values that one call of ``statistics`` may be given. By default, 1.
        """
        return 1

    def map_tables(self, change: Callable[[Any], Any]) -> Self:
        """Apply a function to every table among the question's keys.

        Write this if a key can hold a table. The study uses it to turn the names in a study file
        into tables, and to split those tables into the groups of ``by``.

        Args:
            change: Takes a table, or the name that stands for one, and returns its replacement.

        Returns:
            The question with its tables replaced. By default, the question itself.
        """
        return self

    def adapted(self, model: LocalModel) -> LocalModel:
        """Change the model that all of the study's questions are given.

        The decomposition into terms still uses the unchanged model.

        Args:
            model: The study's model, with the changes of any earlier question.

        Returns:
            The changed model. By default, ``model`` itself.
        """
        return model

    @property
    def takes_over(self) -> tuple[Over, ...]:
        """The values of ``over`` that this question allows for. By default, only ``"patches"``.

        An input can vary over ``"patches"``, ``"years"`` or ``"patches and years"``.
        """
        return ("patches",)

    def stated(self, key: str, names: Sequence[str]) -> Mapping[str, str]:
        """Report what the question's own keys say about how inputs vary in time.

        Args:
            key: ``"over"``, for whether an input varies over patches or years; or ``"order"``, for
                whether its years are drawn at random or taken as recorded.
            names: The inputs that vary.

        Returns:
            The value of ``key`` for each input that the question states one for. By default, none.
        """
        return {}

    def across_groups(self, estimates: Mapping[str, Any], by: str) -> Any:
        """Let a ``BatchedQuestion`` learn from all the groups before each group is answered.

        Args:
            estimates: The ``Estimates`` of each group, by the group's label.
            by: The name of the grouping, such as ``year``.

        Returns:
            What was learnt, as the toolkit's ``AcrossGroups``. By default, ``None``.
        """
        return None

    @classmethod
    def try_model(cls, model: LocalModel, patches: SpatialVariation) -> None:
        """Test a plugin's model with this kind of question, for ``stt check``.

        Args:
            model: The model to test.
            patches: Some variation in its inputs, to test it with.

        Raises:
            AssertionError: If the model goes wrong. By default nothing is tested.
        """

    @classmethod
    def try_variation(cls, variation: SpatialVariation) -> None:
        """Test a plugin's variation with this kind of question, for ``stt check``.

        Args:
            variation: The variation to test.

        Raises:
            AssertionError: If the variation goes wrong. By default nothing is tested.
        """

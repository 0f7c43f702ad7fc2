"""The first question that a study answers: the terms of the scale transition."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from stt_core.analysis.draws import Question, Variable
from stt_core.analysis.pipeline import Scenario
from stt_core.averaging.terms import means_of, split
from stt_core.interfaces import Averager
from stt_core.quantities import Array


@attrs.frozen
class TermsQuestion(Question):
    """A decomposition's totals and terms: by each averager's quick form, unless ``exactly``."""

    averagers: Sequence[Averager]
    exactly: bool = False

    @property
    def asks(self) -> list[Variable]:
        return [
            ("result", name) for name in ("mean_field", "regional", "transition", "contribution")
        ]

    @property
    def vectorised(self) -> bool:
        return all(averager.vectorised for averager in self.averagers)

    def answers(self, scenario: Scenario) -> list[Array]:
        model, variation, batch = scenario.model, scenario.variation, scenario.batch
        means = means_of(model, variation, scenario.fixed)
        quick = [one if self.exactly else one.for_draws() for one in self.averagers]
        terms = split(model, variation, quick, means, (*batch, *scenario.sweep))
        transition = terms.contribution.sum(axis=1)
        arrays = [terms.mean_field, terms.mean_field + transition, transition, terms.contribution]
        return [np.moveaxis(a, -1 - len(scenario.sweep), -1) if batch else a for a in arrays]

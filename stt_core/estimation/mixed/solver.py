"""Integrating out normal effects that are nested in space and crossed with occasions.

Each unit has a value for every occasion and variable, which is its parent's plus its own effects.
What the rows below a unit say about those values is a quadratic form. Integrating out the unit's
effects, one at a time, leaves such a form for its parent: the sweep operator (Goodnight 1979),
applied up a tree. So the cost is linear in the units.

Arrays end with the axes (batch, unit), so that all the arithmetic is on long vectors.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.quantities import Array
from stt_core.tables.columns import Codes


@attrs.frozen(eq=False)
class Tier:
    """The units at one depth of the tree, sorted by their parents.

    Attributes:
        occasions: Each unit's occasion, where its parent is the first to span them all.
        lasting, passing: The term whose effect a unit keeps, and the one that is new on each
            occasion. Either may be absent.
    """

    parents: Codes
    occasions: Codes | None = None
    lasting: int | None = None
    passing: int | None = None

    @cached_property
    def starts(self) -> Codes:
        """Each parent's first unit."""
        return np.flatnonzero(np.diff(self.parents, prepend=-1))

    def gather(self, precision: Array, scores: Array) -> tuple[Array, Array]:
        """Add up the units' quadratic forms within each parent."""
        if self.occasions is None:
            return tuple(np.add.reduceat(one, self.starts, axis=-1) for one in (precision, scores))  # type: ignore[return-value]
        count, (_, variables, columns, batch, _) = self.occasions.max() + 1, scores.shape
        wide = np.zeros((count, variables, count, variables, batch, len(self.starts)))
        wide[self.occasions, :, self.occasions, :, :, self.parents] = np.moveaxis(
            precision[0, :, 0], -1, 0
        )
        long = np.zeros((count, variables, columns, batch, len(self.starts)))
        long[self.occasions, ..., self.parents] = np.moveaxis(scores[0], -1, 0)
        return wide, long

    def inherit(self, values: Array) -> Array:
        """Give each unit its parent's values (occasion, variable, ..., unit)."""
        if self.occasions is None:
            return values[..., self.parents]
        return np.moveaxis(values[self.occasions, ..., self.parents], 0, -1)[None]


class _Swept(NamedTuple):
    """One standard normal effect in each unit, and its regression on the values before it."""

    occasions: Any
    loading: Array
    slopes: Array
    intercept: Array


class Integral(NamedTuple):
    """What is left when every effect has been integrated out.

    Attributes:
        explained: The products (column, column, batch) of the scores that the effects account for.
        log_determinant: That of the effects' conditional precision (batch,).
        modes: The summed effects (variable, column, batch, leaf) that best fit each column.
    """

    explained: Array
    log_determinant: Array
    modes: Array


def integrate(
    tiers: Sequence[Tier], loadings: Sequence[Array], precision: Array, scores: Array
) -> Integral:
    """Average exp(scores·x - precision·x²/2) over the effects, whose sum at each leaf is x.

    Args:
        tiers: From the leaves up to the root.
        loadings: For each term, how its standard normal effects act: (effect, variable, batch).
        precision: Its axes are (variable, batch, leaf).
        scores: Its axes are (variable, column, batch, leaf). Each column is solved for.
    """
    variables, columns, batch, _ = scores.shape
    precision = (np.eye(variables)[..., None, None] * precision)[None, :, None]
    scores, path = scores[None].copy(), []
    explained, log_determinant = np.zeros((columns, columns, batch)), np.zeros(batch)
    for tier in tiers:
        effects: list[tuple[Any, Array]] = []
        if tier.passing is not None:
            each = [slice(at, at + 1) for at in range(len(scores))]
            effects += [(when, one) for when in each for one in loadings[tier.passing]]
        if tier.lasting is not None:
            effects += [(slice(None), one) for one in loadings[tier.lasting]]
        swept, scratch = [], np.empty(precision.shape)
        for when, loading in effects:
            loading = loading[..., None]
            cross = np.einsum("svtwbu,wbu->svbu", precision[:, :, when], loading)
            own = 1 + np.einsum("svbu,vbu->bu", cross[when], loading)
            score = np.einsum("svcbu,vbu->cbu", scores[when], loading)
            slopes, intercept = cross / own, score / own
            precision -= np.multiply(cross[:, :, None, None], slopes, out=scratch)
            scores -= cross[:, :, None] * intercept
            explained += np.vecdot(score[:, None], intercept)
            log_determinant += np.log(own).sum(axis=-1)
            swept.append(_Swept(when, loading, slopes, intercept))
        path.append(swept)
        precision, scores = tier.gather(precision, scores)
    values = np.zeros(scores.shape)
    for tier, swept in zip(tiers[::-1], path[::-1], strict=True):
        values = tier.inherit(values)
        for one in swept[::-1]:
            effect = one.intercept - np.einsum("svbu,svcbu->cbu", one.slopes, values)
            values[one.occasions] += one.loading[:, None] * effect
    return Integral(explained, log_determinant, values[0])

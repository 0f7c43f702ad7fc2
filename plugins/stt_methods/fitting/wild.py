"""New data for a least-squares fit, by the wild bootstrap (Wu 1986).

Each independent unit's residuals are multiplied by one random number. So the draws allow for errors
whose size differs among rows, and for rows that come in clusters. Unlike resampling they keep the
design whole, which matters with a few treatments or a few sites.
"""

from __future__ import annotations

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.fitting.candidate import Candidate
from stt_methods.fitting.kinks import nudges


@attrs.frozen(eq=False)
class WildBootstrap:
    """Fitted values and residuals, on the scale where errors add.

    Attributes:
        residuals: Those that each unit would have if the fit had left it out. A fit's own
            residuals are too small, most of all where a unit has much leverage.
    """

    fitted: Array
    residuals: Array
    units: Codes
    df: int
    family: str

    @classmethod
    def of(cls, candidate: Candidate, units: Codes) -> WildBootstrap:
        """Set up the bootstrap. ``units`` numbers each row's independent unit, from 0."""
        problem = candidate.problem
        # Slopes at a cusp are infinite, and would give its rows all the leverage.
        if candidate.beside is None:
            point = candidate.point
        else:
            point = candidate.beside
        steps = np.diag(nudges(problem, point))
        points = np.vstack([candidate.point, point, point + steps, point - steps])
        means = problem.predict(points[:, None])[:, 0]
        with np.errstate(all="ignore"):
            residuals = problem.family.residuals(means)
            forwards, backwards = np.split(residuals[2:] - residuals[1], 2)
        slopes = np.where(np.isfinite(forwards), forwards, -backwards)
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0).T
        # An orthonormal basis for the ways in which the parameters can move the fitted values.
        lengths = np.linalg.norm(slopes, axis=0)
        basis, sizes, _ = np.linalg.svd(slopes / np.where(lengths > 0, lengths, 1), False)
        basis = basis[:, sizes > 1e-7]
        count = int(units.max()) + 1
        rank = basis.shape[1]
        leverage = np.zeros((count, rank, rank))
        scores = np.zeros((count, rank))
        np.add.at(leverage, units, basis[:, :, None] * basis[:, None])
        np.add.at(scores, units, basis * residuals[0][:, None])
        # A unit that alone fixes a parameter has no residual there, so that direction is skipped.
        rest = np.linalg.pinv(np.eye(rank) - leverage, 1e-6, hermitian=True)
        left_out = residuals[0] + np.vecdot(basis, np.vecdot(rest, scores[:, None])[units])
        df = count - rank if count == len(units) else count - 1
        scaled = left_out * np.sqrt((count - 1) / count)
        return cls(means[0], scaled, units, max(df, 1), problem.family.name)

    def responses(self, count: int, generator: np.random.Generator) -> Array:
        """New responses (draw, row). Their spread is itself drawn, as Student's t has it."""
        spread = np.sqrt(self.df / generator.chisquare(self.df, (count, 1)))
        multipliers = generator.standard_normal((count, self.units.max() + 1)) * spread
        errors = multipliers[:, self.units] * self.residuals
        if self.family == "gamma":
            # The responses stay positive, and keep the fitted values as their means.
            variances = np.log1p((spread * self.residuals) ** 2)
            scores = (multipliers / spread)[:, self.units] * np.sign(self.residuals)
            return np.asarray(self.fitted * np.exp(np.sqrt(variances) * scores - variances / 2))
        if self.family == "lognormal":
            return np.asarray(self.fitted * np.exp(errors.clip(-50, 50)))
        return np.asarray(self.fitted + errors)

"""Continuous distributions of one variable, set by their mean and spread on the natural scale."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import Rule, SpatialVariation
from stt_core.names import Setting
from stt_core.quantities import Array, Values, as_setting, by_value
from stt_core.variation.pointwise import number_at, sweep_shape
from stt_core.variation.rules import normal_nodes


def spread_field() -> Any:
    """Return one of several optional ways to state the spread."""
    return attrs.field(default=None, kw_only=True, converter=as_setting, eq=by_value)


@attrs.frozen
class Distribution(SpatialVariation):
    """The distribution of one named variable. A subclass writes ``quantile``.

    Inside ``quantile``, each of ``mean``, ``variance``, ``sd`` and ``cv`` is a single number, and
    the variance is above 0. A subclass that sets ``vectorised`` gets them as they were
    given, and must then let arrays of them broadcast against the scores' leading axes.

    ``normalised_by`` may name the scale on which the distribution is about normal: ``natural``,
    ``cbrt`` or ``log``. Intervals from a survey then work on that scale, and need not guess one.
    ``is_discrete`` says that it has separate values, and so cannot take every variance.
    """

    name: str = attrs.field(validator=attrs.validators.instance_of(str))
    mean: Any = attrs.field(converter=as_setting, eq=by_value)
    variance: Any = spread_field()
    sd: Any = spread_field()
    cv: Any = spread_field()

    _spreads: ClassVar[tuple[str, ...]] = ("variance", "sd", "cv")
    _positive: ClassVar[bool] = False

    normalised_by: ClassVar[str | None] = None
    is_discrete: ClassVar[bool] = False
    vectorised_methods: ClassVar[tuple[str, ...]] = ("quantile",)

    def __attrs_post_init__(self) -> None:
        what = f"The {type(self).__name__} distribution of {self.name}"
        given = [field for field in self._spreads if getattr(self, field) is not None]
        if len(given) != 1:
            raise InputError(f"{what} needs exactly one of: {', '.join(self._spreads)}.")
        spread = np.asarray(getattr(self, given[0]))
        if (spread < 0).any() or (given[0] in ("shape", "size") and (spread == 0).any()):
            raise InputError(f"{what} cannot have a {given[0]} of {spread.min():g}.")
        mean = np.asarray(self.mean)
        stuck = given[0] in ("variance", "sd") and (spread > 0).all() and (mean == 0).any()
        if self._positive and (stuck or ((mean < 0).any() and spread.any())):
            raise InputError(
                f"{what} needs a positive mean, not {mean.min():g}. Try the normal distribution."
            )

    @abstractmethod
    def quantile(self, scores: Array) -> Array:
        """Return the values at standard normal ``scores``, which run along the last axis."""

    def values_at(self, scores: Array) -> Array:
        """Apply ``quantile`` at every point of a sweep, whether or not it takes arrays."""
        if self.vectorised:
            return self.quantile(scores)
        shape = np.broadcast_shapes(sweep_shape(self), scores.shape[:-1])
        scores = np.broadcast_to(scores, (*shape, scores.shape[-1]))
        values = np.empty(scores.shape)
        for place in np.ndindex(shape):
            point = self._single(shape, place)
            if point.variance > 0:
                values[place] = point.quantile(scores[place])
            else:
                values[place] = point.mean
        return values

    def _single(self, shape: tuple[int, ...], place: tuple[int, ...]) -> Self:
        """Return one point of a sweep, with its spread stated in every way."""
        point = self.map_settings(lambda _label, value: number_at(value, shape, place))
        variance = float(point._variance())
        sd = math.sqrt(variance)
        spreads = {
            "variance": variance,
            "sd": sd,
            "cv": sd / point.mean if point.mean else math.inf,
        }
        for field, value in spreads.items():
            object.__setattr__(point, field, value)  # No one else has seen this copy.
        return point

    @property
    def takes_arrays(self) -> bool:
        return True  # Through values_at.

    @property
    def reach(self) -> float:
        """How many more standard deviations into the upper tail quadrature must go."""
        return 0.0

    def thresholds(self) -> Array | None:
        """Return the normal scores at which the value steps up, if it goes by steps."""
        return None

    def correlation_with(self, other: Distribution) -> Callable[[Array], Array] | None:
        """Give their correlation as a function of their normal scores', if it has a closed form."""
        return None

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def has_distribution(self) -> bool:
        return True

    def mean_of(self, name: str) -> Array:
        return np.asarray(self.mean)

    def covariance_of(self, first: str, second: str) -> Array:
        return np.asarray(self._variance(), dtype=float)

    def _variance(self) -> Any:
        if self.variance is not None:
            return self.variance
        if self.sd is not None:
            return self.sd**2
        return self._cv2() * self.mean**2

    def _cv2(self) -> Any:
        if self.cv is not None:
            return self.cv**2
        square = np.square(self.mean)
        cv2 = self._variance() / np.where(square == 0, np.inf, square)
        # One shared value lets a whole sweep share its quantiles.
        if np.ptp(cv2) <= 1e-14 * cv2.max():
            return cv2.flat[0]
        return cv2

    def rule(self, names: Sequence[str], size: int) -> Rule:
        if not np.any(self._variance()):
            return Rule({self.name: along_points(self.mean)}, np.ones(1), exact=True)
        scores, weights = normal_nodes(size, self.reach)
        return Rule({self.name: self.values_at(scores)}, weights)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        from scipy.special import ndtri

        return {self.name: self.values_at(ndtri(uniforms[:, 0]))}

    def rescaled(self, means: Values, variances: Values) -> Self:
        if self.name not in means:
            return self
        changes = {**dict.fromkeys(self._spreads), "variance": variances[self.name]}
        return attrs.evolve(self, mean=means[self.name], **changes)

    def _settings(self) -> dict[str, Any]:
        fields = attrs.asdict(self, recurse=False)
        return {key: value for key, value in fields.items() if key != "name" and value is not None}

    def map_settings(self, change: Callable[[str, Any], Any]) -> Self:
        return attrs.evolve(
            self,
            **{
                key: change(Setting.of(key, self.name), value)
                for key, value in self._settings().items()
                if np.asarray(value).dtype.kind in "fiu" and not isinstance(value, tuple)
            },
        )

    def describe(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, "name": self.name, **self._settings()}


def along_points(value: Any) -> Array:
    """Add the last axis, along which a rule's points run."""
    return np.asarray(value, dtype=float)[..., None]


def _times(mean: Any, relative: Array) -> Array:
    """Scale points by the mean, with the longer axis innermost, where NumPy's loops are fastest."""
    long_sweep = np.size(mean) > relative.shape[-1]
    return np.multiply(along_points(mean), relative, order="F" if long_sweep else "C")


@attrs.frozen
class Normal(Distribution):
    """Normal variation, given ``variance``, ``sd`` or ``cv``. It reaches negative values."""

    normalised_by = "natural"
    vectorised = True
    has_quick_rules = True

    def quantile(self, scores: Array) -> Array:
        return along_points(self.mean) + np.sqrt(along_points(self._variance())) * scores


@attrs.frozen
class Lognormal(Distribution):
    """Lognormal variation, given ``variance``, ``sd``, ``cv`` or ``log_variance``.

    ``mean`` is the mean of the variable itself, not of its logarithm.
    """

    log_variance: Any = spread_field()

    _spreads = (*Distribution._spreads, "log_variance")
    normalised_by = "log"
    _positive = True
    vectorised = True
    has_quick_rules = True

    def _cv2(self) -> Any:
        if self.log_variance is None:
            return super()._cv2()
        return np.expm1(self.log_variance)

    @property
    def reach(self) -> float:
        # x^2 times the density peaks at a score of twice the log s.d.
        cv2 = np.asarray(self._cv2())
        widest = cv2.max(
            initial=0, where=np.isfinite(cv2)
        )  # One bad member must not spoil a batch.
        return float(np.ceil(2 * np.sqrt(np.log1p(widest))))

    def correlation_with(self, other: Distribution) -> Callable[[Array], Array] | None:
        if not type(self).quantile is type(other).quantile is Lognormal.quantile:
            return None
        a, b = (law._variance() / np.maximum(law.mean, 1e-150) ** 2 for law in (self, other))
        logs = np.sqrt(np.log1p(a) * np.log1p(b))
        scale = np.sqrt(a) * np.sqrt(b)
        return lambda latent: np.expm1(latent * logs) / np.where(scale > 0, scale, np.inf)

    def quantile(self, scores: Array) -> Array:
        log_variance = np.log1p(along_points(self._cv2()))
        return _times(self.mean, np.exp(np.sqrt(log_variance) * scores - log_variance / 2))


@attrs.frozen
class Gamma(Distribution):
    """Gamma variation, given ``variance``, ``sd``, ``cv`` or ``shape`` (1/CV²)."""

    shape: Any = spread_field()

    _spreads = (*Distribution._spreads, "shape")
    normalised_by = "cbrt"
    _positive = True
    vectorised = True

    def _cv2(self) -> Any:
        if self.shape is None:
            return super()._cv2()
        return 1 / self.shape

    def sample(self, patches: int, generator: np.random.Generator) -> dict[str, Array]:
        cv2 = self._cv2()
        is_plain = type(self).quantile is Gamma.quantile and not np.ndim(self.mean)
        if not is_plain or np.ndim(cv2) or cv2 < 1e-10:
            return super().sample(patches, generator)
        return {self.name: generator.gamma(1 / cv2, self.mean * cv2, patches)}  # Much faster.

    def quantile(self, scores: Array) -> Array:
        from scipy.special import gammainccinv, gammaincinv, ndtr

        cv2 = along_points(self._cv2())
        shape, scores = np.broadcast_arrays(1 / np.maximum(cv2, 1e-10), scores)
        upper = scores > 0
        tail = ndtr(-np.abs(scores))
        unit = np.empty(scores.shape)
        unit[upper] = gammainccinv(shape[upper], tail[upper])
        unit[~upper] = gammaincinv(shape[~upper], tail[~upper])
        nearly_normal = 1 + np.sqrt(cv2) * scores
        return _times(self.mean, np.where(cv2 < 1e-10, nearly_normal, unit / shape))

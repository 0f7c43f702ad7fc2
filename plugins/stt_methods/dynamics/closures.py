"""How a state's spatial variance follows its regional mean."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import unknown_name
from stt_core.toolkit.formulas import parse_formula
from stt_core.toolkit.questions import MaybeVectorised

Formula: TypeAlias = tuple[str, dict[str, Any]]


class Closure(MaybeVectorised, ABC):
    """A curve of variance against mean. The built-in ones pass through the observed moments.

    If ``vectorised``, the observed moments may be arrays too, as they are in a batch of draws.
    """

    __slots__ = ()

    vectorised_methods = ("variance",)

    @abstractmethod
    def variance(self, mean: Array, observed_mean: float, observed_variance: float) -> Array:
        """Give a state's spatial variance at another regional mean.

        Args:
            mean: The regional means at which the variance is wanted.
            observed_mean: The state's mean where the variation was measured.
            observed_variance: Its spatial variance there.

        Returns:
            The spatial variance at each ``mean``.
        """

    @property
    def formula(self) -> Formula | None:
        """``variance`` as a formula of its arguments, with the values of any other names in it.

        It is optional. It makes the regional model quicker, and lets it be exported.
        """
        return None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "variance" in vars(cls) and "formula" not in vars(cls):  # Its parent's is not its own.
            cls.formula = Closure.formula  # type: ignore[method-assign]


@attrs.frozen
class TaylorVariance(Closure):
    """Taylor's power law: variance ∝ mean^exponent.

    Attributes:
        exponent: The slope of log variance on log mean. 2 keeps the CV constant, and 0 the
            variance.
    """

    exponent: float

    vectorised = True

    def variance(self, mean: Array, observed_mean: float, observed_variance: float) -> Array:
        if not np.all(observed_mean > 0) and np.any(self.exponent):
            raise InputError("This closure needs a positive observed mean. Try FixedVariance.")
        return (
            observed_variance
            * np.abs(mean / np.where(observed_mean, observed_mean, 1)) ** self.exponent
        )

    @property
    def formula(self) -> Formula:
        if np.ndim(self.exponent) or self.exponent not in (0, 2):
            return "observed_variance*abs(mean/observed_mean)^exponent", {"exponent": self.exponent}
        return "observed_variance" + ("*(mean/observed_mean)^2" if self.exponent else ""), {}


@attrs.frozen
class ConstantCV(TaylorVariance):
    """Variance ∝ mean², as when the environment decides where dispersers settle."""

    exponent: float = attrs.field(default=2.0, init=False, repr=False)


@attrs.frozen
class ProportionalVariance(TaylorVariance):
    """Variance ∝ mean, as from demographic stochasticity."""

    exponent: float = attrs.field(default=1.0, init=False, repr=False)


@attrs.frozen
class FixedVariance(TaylorVariance):
    """The observed variance, whatever the mean."""

    exponent: float = attrs.field(default=0.0, init=False, repr=False)


@attrs.frozen
class NegativeBinomialVariance(Closure):
    """mean + mean²/k, with k from the observed moments."""

    vectorised = True

    def variance(self, mean: Array, observed_mean: float, observed_variance: float) -> Array:
        if not np.all((observed_mean > 0) & (observed_mean <= observed_variance * (1 + 1e-12))):
            raise InputError("The negative binomial closure needs a variance of at least the mean.")
        excess = np.maximum(observed_variance - observed_mean, 0)
        return np.asarray(np.abs(mean) + mean**2 * excess / observed_mean**2)

    @property
    def formula(self) -> Formula:
        return "abs(mean) + max(observed_variance - observed_mean, 0)*(mean/observed_mean)^2", {}


@attrs.frozen
class ProportionCV(Closure):
    """For a proportion: a constant CV of it below the observed mean, and of 1 less it above.

    Every patch then moves the same share of its way to 0, or to 1, and none goes beyond those.
    """

    vectorised = True

    def variance(self, mean: Array, observed_mean: float, observed_variance: float) -> Array:
        if not np.all((observed_mean > 0) & (observed_mean < 1)):
            raise InputError("The closure for a proportion needs an observed mean between 0 and 1.")
        stretch = np.minimum(mean / observed_mean, (1 - mean) / (1 - observed_mean))
        return np.asarray(observed_variance * np.maximum(stretch, 0) ** 2)

    @property
    def formula(self) -> Formula:
        stretch = "max(min(mean/observed_mean, (1 - mean)/(1 - observed_mean)), 0)"
        return f"observed_variance*{stretch}^2", {}


@attrs.frozen
class _Own(Closure):
    rule: str | Callable[[Array], Any]

    vectorised = True

    def variance(self, mean: Array, observed_mean: float, observed_variance: float) -> Array:
        rule = self.rule
        if isinstance(rule, str):
            variance = parse_formula(rule)({"mean": mean})
        else:
            variance = rule(mean)
        if np.any(variance < 0):
            raise InputError(f"The closure {self!r} gives a negative variance.")
        return np.broadcast_to(np.asarray(variance, dtype=float), np.shape(mean))

    @property
    def formula(self) -> Formula | None:
        if isinstance(self.rule, str):
            return (self.rule, {})
        return None

    def __repr__(self) -> str:
        return f"variance = {getattr(self.rule, '__name__', self.rule)}"


AnyClosure: TypeAlias = Closure | str | Callable[[Array], Any]


_NAMED = {
    "cv": ConstantCV(),
    "proportional": ProportionalVariance(),
    "negbin": NegativeBinomialVariance(),
    "fixed": FixedVariance(),
    "proportion": ProportionCV(),
}


def as_closure(given: AnyClosure) -> Closure:
    """Accept a closure or its name, a function of the mean, or a formula in ``mean``."""
    if (
        isinstance(given, str)
        and given.startswith("taylor=")
        and not parse_formula(given[7:]).names
    ):
        return TaylorVariance(float(parse_formula(given[7:])({})))
    if isinstance(given, str) and given != "mean" and given.isidentifier():
        if given not in _NAMED:
            raise unknown_name("closure", given, [*_NAMED, "taylor=EXPONENT", "moments"])
        return _NAMED[given]
    if isinstance(given, str) and not set(parse_formula(given).names) <= {"mean"}:
        raise InputError(f"A closure's formula may use only the name mean, unlike {given!r}.")
    if isinstance(given, type):
        raise InputError(f"Give an instance, as in {given.__name__}().")
    if isinstance(given, Closure):
        return given
    return _Own(given)

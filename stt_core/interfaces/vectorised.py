"""How an implementation says that it can work on whole arrays."""

from __future__ import annotations

from typing import Any, ClassVar


class MaybeVectorised:
    """The base of the interfaces whose methods may be given arrays in place of single numbers.

    ``vectorised`` is a promise about the code in one class. If a subclass replaces any of the
    ``vectorised_methods``, it counts as not vectorised until it sets ``vectorised = True`` itself.

    Attributes:
        vectorised: Whether the class works on arrays whose leading axes are a sweep or draws.
        vectorised_methods: The names of the methods that ``vectorised`` applies to.
    """

    __slots__ = ()

    vectorised: ClassVar[bool] = False
    vectorised_methods: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        defined_here = vars(cls)
        if "vectorised" in defined_here:
            return
        if any(name in defined_here for name in cls.vectorised_methods):
            cls.vectorised = False

    @property
    def takes_arrays(self) -> bool:
        """Whether the framework may pass arrays. If not, it loops over their elements."""
        return self.vectorised

"""How an implementation says that it can work on whole arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    pass


class MaybeVectorised:
    """``vectorised`` speaks for the code in one class, and not for a subclass that replaces it."""

    __slots__ = ()

    vectorised: ClassVar[bool] = False
    vectorised_methods: ClassVar[tuple[str, ...]] = ()
    """The methods that ``vectorised`` speaks for."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "vectorised" not in vars(cls) and any(
            name in vars(cls) for name in cls.vectorised_methods
        ):
            cls.vectorised = False

    @property
    def takes_arrays(self) -> bool:
        """Whether the framework may hand it arrays, or must loop over them itself."""
        return self.vectorised

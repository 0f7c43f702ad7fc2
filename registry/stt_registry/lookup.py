"""Finding systems, models, averagers and distributions by their names."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs

from stt_core.errors import InputError, require_known
from stt_core.interfaces.averager import Averager
from stt_core.interfaces.local_model import LocalModel
from stt_registry import builtin
from stt_registry.card import ModelCard
from stt_registry.catalogue import BY_HAND, registry


def register(item: ModelCard | LocalModel, name: str = "") -> None:
    """Add a card or a model without packaging it. Doing so again replaces it, as in a notebook."""
    if isinstance(item, ModelCard):
        registry().add(
            "system", name or item.name, attrs.evolve(item, name=name or item.name), BY_HAND
        )
    else:
        registry().add("model", name or getattr(item, "name", ""), item, BY_HAND)


def get_system(name: str) -> ModelCard:
    """Look up a system's card."""
    card: ModelCard = registry().get("system", name)
    return card


def get_model(name: str) -> LocalModel:
    """Return a system's main model, ``SYSTEM/VARIANT``, or a model registered on its own."""
    system, slash, variant = name.partition("/")
    if slash or system in registry().items["system"]:
        return get_system(system).variant(variant if slash else None)
    model: LocalModel = registry().get("model", name)
    return attrs.evolve(model, name=model.name or name)


def get_candidates(name: str) -> dict[str, LocalModel]:
    """Return what fitting this name ranks: a system's candidates, or else the one model."""
    card = registry().items["system"].get(name)
    if card and card.candidates:
        return {variant: card.variant(variant) for variant in card.candidates}
    return {name.rpartition("/")[2]: get_model(name)}


def get_averagers(names: Iterable[str | Averager] | None) -> list[str | Averager] | None:
    """Methods by name. The core's own stay names, so that they take the caller's seed."""
    own = builtin.stt_averagers()
    return [
        registry().get("averager", name)() if isinstance(name, str) and name not in own else name
        for name in names or ()
    ] or None


def get_distributions(given: str | Mapping[str, str] | None) -> Any:
    """Return one kind of variation, or one for each input, by name. ``empirical`` is no kind."""
    if isinstance(given, Mapping):
        return {name: get_distributions(kind) for name, kind in given.items()}
    if given == "empirical":
        return given
    return given and registry().get("variation", given)


def call_with_options(factory: Callable[..., Any], options: Mapping[str, Any], what: str) -> Any:
    """Call with a user's options, naming any that is unknown or missing."""
    signature = inspect.signature(factory)
    if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        require_known(f"option for {what}", options, signature.parameters)
    try:
        return factory(**options)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"The options for {what} do not fit: {error}.") from None

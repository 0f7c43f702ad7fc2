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
    """Make a system or a model available by name, for this session, without packaging it.

    Registering the same name again replaces it, which suits a notebook. A name that a plugin
    supplies is an ``InputError``.

    Args:
        item: A system's card, or a local model.
        name: The name to look it up by. By default, its own ``name``.

    Examples:
        >>> import stt_core as stt
        >>> from stt_registry import get_model, register, registry
        >>> register(stt.FormulaModel("N/(1 + N)"), "my-saturation")
        >>> get_model("my-saturation").inputs
        ('N',)
        >>> registry.cache_clear()  # Forget everything that was registered by hand.
    """
    if isinstance(item, ModelCard):
        name = name or item.name
        registry().add("system", name, attrs.evolve(item, name=name), BY_HAND)
    else:
        name = name or getattr(item, "name", "")
        registry().add("model", name, item, BY_HAND)


def get_system(name: str) -> ModelCard:
    """Look up an ecological system.

    Args:
        name: A registered system, as ``stt list`` shows it.

    Returns:
        Its card, which has its models, example variation and citation.

    Examples:
        >>> from stt_registry import get_system
        >>> card = get_system("caddisfly")
        >>> "linear" in card.variants
        True
    """
    card: ModelCard = registry().get("system", name)
    return card


def get_model(name: str) -> LocalModel:
    """Look up a local model.

    Args:
        name: A system, for its main model; ``SYSTEM/VARIANT``; or a model that is registered on
            its own.

    Returns:
        The model. If it has no name of its own, it gets this one.

    Examples:
        >>> from stt_registry import get_model
        >>> model = get_model("caddisfly/linear")
        >>> model.name
        'caddisfly/linear'
    """
    if "/" in name:
        system, _, variant = name.partition("/")
        return get_system(system).variant(variant)
    if name in registry().items["system"]:
        return get_system(name).variant()
    model: LocalModel = registry().get("model", name)
    return attrs.evolve(model, name=model.name or name)


def get_candidates(name: str) -> dict[str, LocalModel]:
    """Look up the models that a fit of this name should rank.

    Args:
        name: Anything that ``get_model`` takes.

    Returns:
        A system's candidates, if its card lists any, or else the one model. The keys leave out
        any ``SYSTEM/``.
    """
    card = registry().items["system"].get(name)
    if card and card.candidates:
        return {variant: card.variant(variant) for variant in card.candidates}
    _, _, short_name = name.rpartition("/")
    return {short_name: get_model(name)}


def get_averagers(names: Iterable[str | Averager] | None) -> list[str | Averager] | None:
    """Make the averagers that plugins offer under these names.

    Args:
        names: Names of averagers. An averager that is already made is passed through.

    Returns:
        The averagers in the same order, or ``None`` if there are none. The core's own stay as
        names, so that they take the caller's seed.
    """
    core_averagers = builtin.stt_averagers()
    averagers: list[str | Averager] = []
    for name in names or ():
        if isinstance(name, str) and name not in core_averagers:
            make_averager = registry().get("averager", name)
            averagers.append(make_averager())
        else:
            averagers.append(name)
    return averagers or None


def get_distributions(given: str | Mapping[str, str] | None) -> Any:
    """Look up families of distributions.

    Args:
        given: A family's name, such as ``"gamma"``, or a name for each input.

    Returns:
        The family, or a dict with one for each input. ``None`` is returned as it is, and so is
        ``"empirical"``, which is no family.
    """
    if isinstance(given, Mapping):
        return {name: get_distributions(family) for name, family in given.items()}
    if not given or given == "empirical":
        return given
    return registry().get("variation", given)


def call_with_options(factory: Callable[..., Any], options: Mapping[str, Any], what: str) -> Any:
    """Call a function with a user's options. An unknown or missing one is an ``InputError``.

    Args:
        factory: The function or class to call.
        options: Its keyword arguments.
        what: What a message should call it, such as an estimator's name.

    Returns:
        Whatever ``factory`` returns.
    """
    parameters = inspect.signature(factory).parameters
    takes_any_keyword = any(
        parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()
    )
    if not takes_any_keyword:
        require_known(f"option for {what}", options, parameters)
    try:
        return factory(**options)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"The options for {what} do not fit: {error}.") from None

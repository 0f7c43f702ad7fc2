"""Finding plugins, and looking up what they offer. A broken plugin never stops the others."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import attrs
import pluggy

from stt_core.errors import InputError, require_known, unknown_name
from stt_core.interfaces import Averager, LocalModel
from stt_registry import builtin, hooks
from stt_registry.card import ModelCard

KINDS = ("system", "model", "variation", "estimator", "averager")
_HOOKS = {f"stt_{kind}s": kind for kind in KINDS}
_TYPES: dict[str, Any] = {"system": ModelCard, "model": LocalModel}
_BY_HAND = "register()"


@attrs.define
class Registry:
    """Named things by kind, who supplied each, and the ``problems`` met while loading them."""

    items: dict[str, dict[str, Any]] = attrs.field(factory=lambda: {kind: {} for kind in KINDS})
    sources: dict[tuple[str, str], str] = attrs.field(factory=dict)
    problems: list[str] = attrs.field(factory=list)

    @classmethod
    def discover(cls, points: Iterable[EntryPoint] | None = None) -> Registry:
        """Load the installed plugins, or these entry points. The bundled ones go first."""
        found, owners = cls(), dict[str, str]()
        found.add_plugin(builtin, "scale-transition")
        points = entry_points(group=hooks.PROJECT) if points is None else points
        for point in sorted(
            points, key=lambda p: (not p.value.startswith("stt_plugins."), p.name, p.value)
        ):
            if point.name in owners:
                found.problems.append(
                    f"Two plugins are called {point.name!r}: {owners[point.name]} and "
                    f"{point.value}. Rename one entry point."
                )
            owners.setdefault(point.name, point.value)
            try:
                plugin = point.load()
            except (Exception, SystemExit) as error:
                found.problems.append(
                    f"Plugin {point.name!r} ({point.value}) failed to load: {error!r}."
                )
            else:
                found.add_plugin(plugin, point.value)
        return found

    def add_plugin(self, plugin: object, source: str) -> None:
        """Take in what a module's hooks offer."""
        # A manager to itself, so that neither a failure nor a shared name can affect another.
        manager = pluggy.PluginManager(hooks.PROJECT)
        manager.add_hookspecs(hooks)
        try:
            manager.register(plugin)
        except pluggy.PluginValidationError as error:
            self.problems.append(
                f"Plugin {source} has a faulty hook: {' '.join(str(error).split())}"
            )
            return
        marked = {caller.name for caller in manager.get_hookcallers(plugin) or ()}
        for name in sorted(marked - _HOOKS.keys()):
            self.problems.append(f"Plugin {source}: {unknown_name('hook', name, _HOOKS)}")
        for name in sorted((_HOOKS.keys() & set(dir(plugin))) - marked):
            self.problems.append(f"Plugin {source}: {name} needs the @hookimpl mark.")
        if not marked and not _HOOKS.keys() & set(dir(plugin)):
            self.problems.append(f"Plugin {source} has no hooks. Add one of: {', '.join(_HOOKS)}.")
        for name, kind in _HOOKS.items():
            try:
                for offer in getattr(manager.hook, name)():
                    named = [(c.name, c) for c in offer] if kind == "system" else offer.items()
                    for key, item in named:
                        self.add(kind, key, item, source)
            except (Exception, SystemExit) as error:
                self.problems.append(f"Plugin {source} failed in {name}: {error!r}.")

    def add(self, kind: str, name: str, item: Any, source: str) -> None:
        """Enter one thing. Of two with one name, the first stays, and the clash is reported."""
        if not (isinstance(item, _TYPES[kind]) if kind in _TYPES else callable(item)):
            raise InputError(
                f"{name!r} is not a {kind}: see stt_registry.hooks for what is expected."
            )
        if not name or "/" in name:
            raise InputError(f"A {kind} needs a name without a slash, not {name!r}.")
        rivals = ("system", "model") if kind in _TYPES else (kind,)
        owner = next((self.sources[k, name] for k in rivals if (k, name) in self.sources), None)
        if source == _BY_HAND and owner not in (None, _BY_HAND):
            raise InputError(f"{name!r} is already supplied by {owner}. Choose another name.")
        if source != _BY_HAND and owner:
            self.problems.append(
                f"Two plugins offer the {kind} {name!r}. The one from {owner} is used, and the one "
                f"from {source} is not."
            )
            return
        for rival in rivals:
            self.items[rival].pop(name, None)
        self.items[kind][name], self.sources[kind, name] = item, source

    def get(self, kind: str, name: str) -> Any:
        """Look a name up, or list its near matches."""
        if name not in self.items[kind]:
            known = [*self.items[kind], *(self.items["system"] if kind == "model" else ())]
            broken = " Some plugins did not load; see stt list." if self.problems else ""
            raise InputError(f"{unknown_name(kind, name, known)}{broken}")
        return self.items[kind][name]


@cache
def registry() -> Registry:
    """Return the installed plugins, and whatever has been registered since."""
    return Registry.discover()


def register(item: ModelCard | LocalModel, name: str = "") -> None:
    """Add a card or a model without packaging it. Doing so again replaces it, as in a notebook."""
    if isinstance(item, ModelCard):
        registry().add(
            "system", name or item.name, attrs.evolve(item, name=name or item.name), _BY_HAND
        )
    else:
        registry().add("model", name or getattr(item, "name", ""), item, _BY_HAND)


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
    """Return one kind of variation, or one for each input, by name."""
    if isinstance(given, Mapping):
        return {name: registry().get("variation", kind) for name, kind in given.items()}
    return given and registry().get("variation", given)


def call_with(factory: Callable[..., Any], options: Mapping[str, Any], what: str) -> Any:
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

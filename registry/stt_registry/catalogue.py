"""Finding plugins, and looking up what they offer. A broken plugin never stops the others.

This module imports nothing numerical until it must, so that ``stt --help`` is quick.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import pluggy

from stt_registry import hooks

KINDS = (
    "system",
    "model",
    "variation",
    "estimator",
    "averager",
    "question",
    "layout",
    "reader",
    "writer",
    "command",
    "key",
    "table_check",
)
"""The kinds of thing that a plugin can offer. Each has a hook, such as ``stt_systems``."""

BY_HAND = "register()"
"""The source that is recorded for whatever a user adds with ``register``."""

_KIND_OF_HOOK = {f"stt_{kind}s": kind for kind in KINDS}
_DISTRIBUTION = "scale-transition"
_BUILTIN = EntryPoint(_DISTRIBUTION, "stt_registry.builtin", hooks.PROJECT)
# A plugin may have taken these names before they were bundled, and then it keeps them.
_NEWER_THAN_PLUGINS = {("variation", "beta"), ("variation", "uniform")}


class Registry:
    """The catalogue of everything that plugins offer, by kind and by name.

    The kinds are ``system``, ``model``, ``variation``, ``estimator``, ``averager``, ``question``,
    ``layout``, ``reader``, ``writer``, ``command``, ``key`` and ``table_check``. ``registry()``
    returns the catalogue that the package uses.

    Args:
        items: The things to start with, by kind and then by name. By default there are none.
        sources: The plugin that supplied each of those, by kind and name.
        problems: Messages about plugins that did not load properly.
    """

    def __init__(
        self,
        items: dict[str, dict[str, Any]] | None = None,
        sources: dict[tuple[str, str], str] | None = None,
        problems: list[str] | None = None,
    ) -> None:
        self._items: dict[str, dict[str, Any]] = {kind: {} for kind in KINDS}
        self._items.update(items or {})
        self._sources = sources or {}
        self._problems = problems or []
        self._unloaded_plugins: list[EntryPoint] = []
        self._is_loading = False
        self._plugins_being_imported: list[EntryPoint] = []
        self._loaded_kinds: set[str] = set()
        self._called_hooks: set[tuple[str, str]] = set()  # Each is a source and a hook's name.

    @classmethod
    def discover(cls, points: Iterable[EntryPoint] | None = None) -> Registry:
        """Make a catalogue of the installed plugins. The bundled ones go first.

        Args:
            points: Entry points to load at once, in place of the installed plugins. The installed
                plugins are loaded only when something is looked up.

        Returns:
            A new catalogue, which also has what the core itself offers.
        """
        catalogue = cls()
        plugins = entry_points(group=hooks.PROJECT) if points is None else points
        catalogue._unloaded_plugins = [_BUILTIN, *sorted(plugins, key=_loading_order)]
        if points is not None:
            catalogue._load_all()
        return catalogue

    @property
    def items(self) -> dict[str, dict[str, Any]]:
        """Everything, by kind and then by name."""
        self._load_all()
        return self._items

    @property
    def sources(self) -> dict[tuple[str, str], str]:
        """The plugin that supplied each thing, by kind and name."""
        self._load_all()
        return self._sources

    @property
    def problems(self) -> list[str]:
        """What went wrong with any plugin."""
        self._load_all()
        return self._problems

    @property
    def problems_so_far(self) -> list[str]:
        """The problems that have been met already. Reading this loads no further plugin."""
        return self._problems

    def offered(self, kind: str) -> Mapping[str, Any]:
        """Return the things of one kind. This is quicker than ``items``: it calls only one hook.

        Args:
            kind: Such as ``"reader"``.

        Returns:
            The things, by name.
        """
        if kind in self._loaded_kinds:
            return self._items[kind]
        self._loaded_kinds.add(kind)
        hook = f"stt_{kind}s"
        for point in self._unloaded_plugins:
            if not _may_have_hook(point, hook):
                continue
            plugin = self._import_plugin(point)
            if plugin:
                self._call_hooks(plugin, _source_name(point), [hook])
        if self._plugins_being_imported:
            # A plugin made this call while it was being imported, so its own hook was left out.
            self._loaded_kinds.remove(kind)
        return self._items[kind]

    def get(self, kind: str, name: str) -> Any:
        """Look up one thing. An unknown name is an ``InputError`` that lists near matches.

        Args:
            kind: Such as ``"averager"``.
            name: The name that it is registered under.

        Returns:
            The thing, as its plugin offered it.
        """
        from stt_core.errors import unknown_name

        if name in self.items[kind]:
            return self.items[kind][name]
        known_names = list(self.items[kind])
        if kind == "model":  # A system's name stands for its main model.
            known_names.extend(self.items["system"])
        raise self.refusal(str(unknown_name(kind, name, known_names)))

    def refusal(self, message: str) -> Exception:
        """Make the error for something that is not on offer, perhaps since its plugin is broken.

        Args:
            message: What could not be found.

        Returns:
            An ``InputError`` with the message, followed by any problems met so far.
        """
        sentences = [message]
        if self._problems:
            sentences.append("Some plugins did not load; see stt list.")
            sentences.extend(self._problems)
        return _input_error(" ".join(sentences))

    def add_plugin(self, plugin: object, source: str) -> None:
        """Add all that a plugin's hooks offer. Any failure is recorded in ``problems``.

        Args:
            plugin: A module, or another object, whose hooks are marked with ``hookimpl``.
            source: What messages and ``sources`` call the plugin.
        """
        self._load_all()
        for hook in _KIND_OF_HOOK:
            self._called_hooks.discard((source, hook))
        self._load_plugin(plugin, source)

    def add(self, kind: str, name: str, item: Any, source: str) -> None:
        """Add one thing. If its name is taken, the first stays, and ``problems`` has the clash.

        Args:
            kind: Such as ``"model"``.
            name: The name to register it under, without a slash.
            item: The thing, of the type that its kind's hook would offer.
            source: What messages and ``sources`` call its supplier.
        """
        self._load_all()
        self._add_item(kind, name, item, source)

    def _load_all(self) -> None:
        """Load every plugin, once. A plugin may itself look something up as it loads."""
        if self._is_loading or not self._unloaded_plugins:
            return
        self._is_loading = True
        module_by_name: dict[str, str] = {}
        for point in self._unloaded_plugins:
            if point.name in module_by_name:
                self._record_problem(
                    f"Two plugins are called {point.name!r}: {module_by_name[point.name]} and "
                    f"{point.value}. Rename one entry point."
                )
            else:
                module_by_name[point.name] = point.value
            plugin = self._import_plugin(point)
            if plugin:
                self._load_plugin(plugin, _source_name(point))
        self._is_loading = False
        self._unloaded_plugins = list(self._plugins_being_imported)

    def _record_problem(self, problem: str) -> None:
        if problem not in self._problems:
            self._problems.append(problem)

    def _import_plugin(self, point: EntryPoint) -> object | None:
        """Import a plugin. Return None if that fails, or if its import is already under way."""
        if point in self._plugins_being_imported:
            return None
        self._plugins_being_imported.append(point)
        try:
            plugin: object = point.load()
        except (Exception, SystemExit) as error:
            self._record_problem(
                f"Plugin {point.name!r} ({point.value}) failed to load: {error!r}."
            )
            return None
        finally:
            self._plugins_being_imported.remove(point)
        return plugin

    def _load_plugin(self, plugin: object, source: str) -> None:
        """Call all of a plugin's hooks, and record any that is misspelt or lacks its mark."""
        from stt_core.errors import unknown_name

        marked_hooks = self._call_hooks(plugin, source, _KIND_OF_HOOK)
        if marked_hooks is None:
            return
        hook_names = _KIND_OF_HOOK.keys()
        defined_hooks = hook_names & set(dir(plugin))
        for name in sorted(marked_hooks - hook_names):
            self._record_problem(f"Plugin {source}: {unknown_name('hook', name, _KIND_OF_HOOK)}")
        for name in sorted(defined_hooks - marked_hooks):
            self._record_problem(f"Plugin {source}: {name} needs the @hookimpl mark.")
        if not marked_hooks and not defined_hooks:
            self._record_problem(
                f"Plugin {source} has no hooks. Add one of: {', '.join(hook_names)}."
            )

    def _call_hooks(
        self, plugin: object, source: str, hook_names: Collection[str]
    ) -> set[str] | None:
        """Call each of these hooks of a plugin, unless it has been called already.

        Returns:
            The names of all the hooks that the plugin marks, or None if one of them is faulty.
        """
        # Each plugin has its own manager, so that no failure or shared name can affect another.
        manager = pluggy.PluginManager(hooks.PROJECT)
        manager.add_hookspecs(hooks)
        try:
            manager.register(plugin)
        except pluggy.PluginValidationError as error:
            reason = " ".join(str(error).split())
            self._record_problem(f"Plugin {source} has a faulty hook: {reason}")
            return None
        marked_hooks = {caller.name for caller in manager.get_hookcallers(plugin) or ()}
        for hook in hook_names:
            if hook not in marked_hooks or (source, hook) in self._called_hooks:
                continue
            self._called_hooks.add((source, hook))
            try:
                for offer in getattr(manager.hook, hook)():
                    self._add_offer(_KIND_OF_HOOK[hook], offer, source)
            except (Exception, SystemExit) as error:
                self._record_problem(f"Plugin {source} failed in {hook}: {error!r}.")
        return marked_hooks

    def _add_offer(self, kind: str, offer: Any, source: str) -> None:
        """Add what a hook returned: a list of cards for systems, and otherwise a mapping."""
        if kind == "system":
            named_items = [(card.name, card) for card in offer]
        else:
            named_items = offer.items()
        for name, item in named_items:
            self._add_item(kind, name, item, source)

    def _add_item(self, kind: str, name: str, item: Any, source: str) -> None:
        _require_valid_item(kind, name, item)
        if kind in ("reader", "writer"):  # These go by a file's suffix.
            name = "." + name.lower().lstrip(".")
        owner = self._owner_of(kind, name)
        if source == BY_HAND:
            if owner not in (None, BY_HAND):
                raise _input_error(f"{name!r} is already supplied by {owner}. Choose another name.")
        elif owner:
            self._record_problem(
                f"Two plugins offer the {kind} {name!r}. The one from {owner} is used, and the one "
                f"from {source} is not."
            )
            return
        for rival_kind in _kinds_sharing_names(kind):
            self._items[rival_kind].pop(name, None)
        self._items[kind][name] = item
        self._sources[kind, name] = source

    def _owner_of(self, kind: str, name: str) -> str | None:
        """Return the source that has already taken a name, or None if the name is free."""
        for rival_kind in _kinds_sharing_names(kind):
            owner = self._sources.get((rival_kind, name))
            if owner == _BUILTIN.name and (kind, name) in _NEWER_THAN_PLUGINS:
                return None
            if owner is not None:
                return owner
        return None


@cache
def registry() -> Registry:
    """Return the catalogue that the package uses.

    Returns:
        What the installed plugins offer, and whatever has been registered since. Every call
        returns the same object.

    Examples:
        >>> from stt_registry import registry
        >>> "caddisfly" in registry().items["system"]
        True
    """
    return Registry.discover()


def _loading_order(point: EntryPoint) -> tuple[bool, str, str]:
    """Return a key that sorts the bundled plugins first, and otherwise by name."""
    is_bundled = point.dist is not None and point.dist.name == _DISTRIBUTION
    return not is_bundled, point.name, point.value


def _source_name(point: EntryPoint) -> str:
    return point.name if point is _BUILTIN else point.value


def _kinds_sharing_names(kind: str) -> tuple[str, ...]:
    """Return the kinds among which a name must be unique. A system's name is also a model's."""
    if kind in ("system", "model"):
        return ("system", "model")
    return (kind,)


def _may_have_hook(point: EntryPoint, hook: str) -> bool:
    """Say whether a plugin could have a hook. It could, unless its package's STT_HOOKS lacks it."""
    package, _, _ = point.module.rpartition(".")
    if not package:
        return True
    try:
        return hook in getattr(import_module(package), "STT_HOOKS", _KIND_OF_HOOK)
    except (Exception, SystemExit):  # Importing the plugin itself will report that.
        return True


def _require_valid_item(kind: str, name: str, item: Any) -> None:
    """Raise InputError unless a thing has the right type for its kind, and an allowed name."""
    if not _is_of_kind(kind, item):
        raise _input_error(
            f"{name!r} is not a {kind}: see stt_registry.hooks for what is expected."
        )
    if not name or "/" in name:
        raise _input_error(f"A {kind} needs a name without a slash, not {name!r}.")
    if kind == "question" and name in hooks.TAKEN_HEADINGS:
        raise _input_error(f"Every study has its own {name!r}. Give that question another name.")


def _is_of_kind(kind: str, item: Any) -> bool:
    if kind == "command":  # Listing the commands must not import the core.
        return callable(item)
    import stt_core as stt
    from stt_core.sections import Section
    from stt_registry.card import ModelCard

    if kind == "question":
        return isinstance(item, type) and issubclass(item, stt.Question)
    if kind == "key":
        return isinstance(item, type) and issubclass(item, Section)
    expected_types = {
        "system": ModelCard,
        "model": stt.LocalModel,
        "layout": stt.Layout,
        "table_check": stt.TableChecks,
    }
    if kind in expected_types:
        return isinstance(item, expected_types[kind])
    return callable(item)


def _input_error(message: str) -> Exception:
    """Make an InputError, importing the core only now that it is needed."""
    from stt_core.errors import InputError

    return InputError(message)

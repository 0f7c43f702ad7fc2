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
    *("system", "model", "variation", "estimator", "averager"),
    *("question", "layout", "reader", "writer", "command", "key", "table_check"),
)
BY_HAND = "register()"
_HOOKS = {f"stt_{kind}s": kind for kind in KINDS}
_DISTRIBUTION = "scale-transition"
_OWN = EntryPoint(_DISTRIBUTION, "stt_registry.builtin", hooks.PROJECT)
# A plugin may have taken these names before they were bundled, and then it keeps them.
_NEWER_THAN_PLUGINS = {("variation", "beta"), ("variation", "uniform")}


class Registry:
    """Named things by kind, who supplied each, and the ``problems`` met while loading them."""

    def __init__(
        self,
        items: dict[str, dict[str, Any]] | None = None,
        sources: dict[tuple[str, str], str] | None = None,
        problems: list[str] | None = None,
    ) -> None:
        self._items = {kind: dict[str, Any]() for kind in KINDS} | (items or {})
        self._sources = sources or {}
        self._problems = problems or []
        self._waiting: list[EntryPoint] = []
        self._is_loading = False
        self._importing: list[EntryPoint] = []
        self._sought: set[str] = set()
        self._called: set[tuple[str, str]] = set()

    @classmethod
    def discover(cls, points: Iterable[EntryPoint] | None = None) -> Registry:
        """Find the installed plugins, or these entry points. The bundled ones go first."""
        found = cls()
        given = entry_points(group=hooks.PROJECT) if points is None else points
        found._waiting = [
            _OWN,
            *sorted(given, key=lambda p: (not _is_bundled(p), p.name, p.value)),
        ]
        if points is not None:
            found._load()
        return found

    @property
    def items(self) -> dict[str, dict[str, Any]]:
        """Everything, by kind and then by name."""
        self._load()
        return self._items

    @property
    def sources(self) -> dict[tuple[str, str], str]:
        """The plugin behind each kind and name."""
        self._load()
        return self._sources

    @property
    def problems(self) -> list[str]:
        """What went wrong with any plugin."""
        self._load()
        return self._problems

    @property
    def problems_so_far(self) -> list[str]:
        """Those of the problems that have been met, without loading anything more."""
        return self._problems

    def offered(self, kind: str) -> Mapping[str, Any]:
        """Give the things of one kind, calling only that hook of each plugin."""
        if kind in self._sought:
            return self._items[kind]
        self._sought.add(kind)
        hook = f"stt_{kind}s"
        for point in self._waiting:
            plugin = self._import(point) if _may_have(point, hook) else None
            if plugin:
                self._call_hooks(plugin, _source(point), [hook])
        if self._importing:  # A plugin asked while it was being imported, and has yet to be heard.
            self._sought.remove(kind)
        return self._items[kind]

    def get(self, kind: str, name: str) -> Any:
        """Look a name up, or list its near matches."""
        from stt_core.errors import unknown_name

        if name not in self.items[kind]:
            known = [*self.items[kind], *(self.items["system"] if kind == "model" else ())]
            raise self.refusal(str(unknown_name(kind, name, known)))
        return self.items[kind][name]

    def refusal(self, message: str) -> Exception:
        """Make the error for something that is not on offer, perhaps since its plugin is broken."""
        if self._problems:
            broken = ["Some plugins did not load; see stt list."]
        else:
            broken = []
        return _refusal(" ".join([message, *broken, *self._problems]))

    def add_plugin(self, plugin: object, source: str) -> None:
        """Take in what a module's hooks offer."""
        self._load()
        self._called -= {(source, hook) for hook in _HOOKS}
        self._take_in(plugin, source)

    def add(self, kind: str, name: str, item: Any, source: str) -> None:
        """Enter one thing. Of two with one name, the first stays, and the clash is reported."""
        self._load()
        self._enter(kind, name, item, source)

    def _load(self) -> None:
        """Load every plugin, once. One may itself look something up as it loads."""
        if self._is_loading or not self._waiting:
            return
        self._is_loading = True
        owners: dict[str, str] = {}
        for point in self._waiting:
            if point.name in owners:
                self._note(
                    f"Two plugins are called {point.name!r}: {owners[point.name]} and "
                    f"{point.value}. Rename one entry point."
                )
            owners.setdefault(point.name, point.value)
            plugin = self._import(point)
            if plugin:
                self._take_in(plugin, _source(point))
        self._is_loading = False
        self._waiting = list(self._importing)

    def _note(self, problem: str) -> None:
        if problem not in self._problems:
            self._problems.append(problem)

    def _import(self, point: EntryPoint) -> object | None:
        """Import a plugin. Gives None if that fails, or if the plugin is itself what is asking."""
        if point in self._importing:
            return None
        self._importing.append(point)
        try:
            plugin: object = point.load()
        except (Exception, SystemExit) as error:
            self._note(f"Plugin {point.name!r} ({point.value}) failed to load: {error!r}.")
            return None
        finally:
            self._importing.remove(point)
        return plugin

    def _take_in(self, plugin: object, source: str) -> None:
        from stt_core.errors import unknown_name

        marked = self._call_hooks(plugin, source, _HOOKS)
        if marked is None:
            return
        for name in sorted(marked - _HOOKS.keys()):
            self._note(f"Plugin {source}: {unknown_name('hook', name, _HOOKS)}")
        for name in sorted((_HOOKS.keys() & set(dir(plugin))) - marked):
            self._note(f"Plugin {source}: {name} needs the @hookimpl mark.")
        if not marked and not _HOOKS.keys() & set(dir(plugin)):
            self._note(f"Plugin {source} has no hooks. Add one of: {', '.join(_HOOKS)}.")

    def _call_hooks(self, plugin: object, source: str, wanted: Collection[str]) -> set[str] | None:
        """Call each of these hooks, unless that has been done. Gives all that the plugin marks."""
        # A manager to itself, so that neither a failure nor a shared name can affect another.
        manager = pluggy.PluginManager(hooks.PROJECT)
        manager.add_hookspecs(hooks)
        try:
            manager.register(plugin)
        except pluggy.PluginValidationError as error:
            self._note(f"Plugin {source} has a faulty hook: {' '.join(str(error).split())}")
            return None
        marked = {caller.name for caller in manager.get_hookcallers(plugin) or ()}
        for hook in wanted:
            if hook not in marked or (source, hook) in self._called:
                continue
            self._called.add((source, hook))
            try:
                for offer in getattr(manager.hook, hook)():
                    is_cards = _HOOKS[hook] == "system"
                    for name, item in [(c.name, c) for c in offer] if is_cards else offer.items():
                        self._enter(_HOOKS[hook], name, item, source)
            except (Exception, SystemExit) as error:
                self._note(f"Plugin {source} failed in {hook}: {error!r}.")
        return marked

    def _enter(self, kind: str, name: str, item: Any, source: str) -> None:
        if not _is_a(kind, item):
            raise _refusal(
                f"{name!r} is not a {kind}: see stt_registry.hooks for what is expected."
            )
        if not name or "/" in name:
            raise _refusal(f"A {kind} needs a name without a slash, not {name!r}.")
        if kind in ("reader", "writer"):
            name = f".{name.lower().lstrip('.')}"
        if kind == "question" and name in hooks.TAKEN_HEADINGS:
            raise _refusal(f"Every study has its own {name!r}. Give that question another name.")
        rivals = ("system", "model") if kind in ("system", "model") else (kind,)
        owner = next((self._sources[k, name] for k in rivals if (k, name) in self._sources), None)
        if (kind, name) in _NEWER_THAN_PLUGINS and owner == _OWN.name:
            owner = None
        if source == BY_HAND and owner not in (None, BY_HAND):
            raise _refusal(f"{name!r} is already supplied by {owner}. Choose another name.")
        if source != BY_HAND and owner:
            self._note(
                f"Two plugins offer the {kind} {name!r}. The one from {owner} is used, and the one "
                f"from {source} is not."
            )
            return
        for rival in rivals:
            self._items[rival].pop(name, None)
        self._items[kind][name] = item
        self._sources[kind, name] = source


@cache
def registry() -> Registry:
    """Return the installed plugins, and whatever has been registered since."""
    return Registry.discover()


def _source(point: EntryPoint) -> str:
    return point.name if point is _OWN else point.value


def _is_bundled(point: EntryPoint) -> bool:
    return point.dist is not None and point.dist.name == _DISTRIBUTION


def _may_have(point: EntryPoint, hook: str) -> bool:
    """Say whether a plugin could have a hook. It could, unless its package's STT_HOOKS lacks it."""
    package = point.module.rpartition(".")[0]
    if not package:
        return True
    try:
        return hook in getattr(import_module(package), "STT_HOOKS", _HOOKS)
    except (Exception, SystemExit):  # Importing the plugin itself will report that.
        return True


def _is_a(kind: str, item: Any) -> bool:
    if kind == "command":
        return callable(item)
    import stt_core as stt
    from stt_core.sections import Section
    from stt_registry.card import ModelCard

    if kind in ("question", "key"):
        base = stt.Question if kind == "question" else Section
        return isinstance(item, type) and issubclass(item, base)
    expected = {
        "system": ModelCard,
        "model": stt.LocalModel,
        "layout": stt.Layout,
        "table_check": stt.TableChecks,
    }.get(kind)
    if expected:
        return isinstance(item, expected)
    return callable(item)


def _refusal(message: str) -> Exception:
    from stt_core.errors import InputError

    return InputError(message)

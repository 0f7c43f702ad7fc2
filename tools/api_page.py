"""The API's page, as plain Markdown that can be read without a build."""

import inspect
import re
import textwrap
from functools import cached_property

import stt_core
import stt_registry
from stt_core import plot
from stt_core.embed.bmi import RegionalBmi
from stt_registry import checks
from stt_registry.bmi import SystemBmi

# Members that other modules use, but that are no promise to anyone else.
FOR_THE_FRAMEWORK = {
    **dict.fromkeys(("Calibration", "Kernel", "Landscape", "MomentEquations"), ".*"),
    "Community": "as_model invasion_keys setting totals",
    "Components": "against_a_mixture describe design_keys errors family_of find_nested "
    "is_fitted_on_logs is_plain_nest rows_are_patches numbers can_be_mixture transform_of",
    "Likelihood": "observations",
    "RegionalModel": "moments require_simple_closure",
    "Sample": "behind",
    "Simex": "simulate",
}
MODULES = {
    "stt": ("import stt_core as stt", stt_core),
    "plot": ("from stt_core import plot", plot),
    "stt_registry": ("import stt_registry", stt_registry),
    "checks": ("from stt_registry import checks", checks),
}
PUBLIC = {
    prefix: {n: getattr(module, n) for n in module.__all__ if n not in ("__version__", "hookimpl")}
    for prefix, (_, module) in MODULES.items()
}


def call(name: str, thing: object) -> str:
    """Write a signature, with its plain defaults."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:
        return name

    def plain(one: inspect.Parameter) -> inspect.Parameter:
        is_plain = one.default is one.empty or isinstance(
            one.default, None | float | int | str | tuple
        )
        return one.replace(annotation=one.empty, default=one.default if is_plain else ...)

    kept = [plain(one) for one in parameters if one.name != "self" and one.name[0] != "_"]
    return name + str(inspect.Signature(kept)).replace("Ellipsis", "...")


def prose(thing: object) -> str:
    """Turn a docstring into Markdown: its arguments into a list, and its example into code."""
    text = inspect.cleandoc(thing.__doc__ or "")
    text, _, example = text.partition("\n\nExamples:\n")
    text = text.replace("``", "`")
    text = re.sub(
        r"^(Returns|Yields|Raises):\n((?:    .*\n?)+)",
        lambda section: f"{section[1]}: {' '.join(section[2].split())}\n",
        text,
        flags=re.MULTILINE,
    )
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.MULTILINE)
    text = re.sub(r"^    ([\w*, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = text.replace("\n        ", "\n  ").strip()
    if example:
        text += f"\n\n```pycon\n{textwrap.dedent(example)}\n```"
    return text


def documented_members(kind: type) -> dict[str, object]:
    """Find a class's own documented methods and properties, and those of any private parent."""
    hidden = "|".join(["_(?!_call__).*", *FOR_THE_FRAMEWORK.get(kind.__name__, "").split()])
    public = [thing for names in PUBLIC.values() for thing in names.values()]
    members: dict[str, object] = {}
    for parent in kind.__mro__:
        if parent is not kind and (parent in public or not parent.__module__.startswith("stt_")):
            break
        for name, member in vars(parent).items():
            is_property = isinstance(member, property | cached_property)
            is_documented = (is_property or inspect.isroutine(member)) and member.__doc__
            if is_documented and not re.fullmatch(hidden, name):
                members.setdefault(name, member)
    return members


def member_list(kind: type) -> str:
    """List a class's members, each with its arguments in a list under it."""
    items = []
    for name, member in documented_members(kind).items():
        is_property = isinstance(member, property | cached_property)
        shown = name if is_property else call(name, getattr(kind, name))
        text = textwrap.indent(prose(member), "    ").lstrip()
        items.append(f"- `.{shown}`: {text}")
    return "\n\n".join(items)


def entry(title: str, thing: object) -> str:
    signature = "\n".join(textwrap.wrap(call(title, thing), 100, subsequent_indent="    "))
    parts = [f"### {title}", f"```text\n{signature}\n```", prose(thing)]
    if inspect.isclass(thing):
        parents = [name for name, kind in PUBLIC["stt"].items() if kind in thing.__mro__[1:]]
        if parents:
            links = [link(f"stt.{name}") for name in parents]
            parts.append(f"It is a kind of {', '.join(links)}.")
        parts.append(member_list(thing))
    return "\n\n".join(filter(None, parts))


def link(title: str) -> str:
    return f"[{title.rpartition('.')[2]}](#{title.replace('.', '').lower()})"


def api_page() -> str:
    parts = [
        "# API",
        "These names are public, and keep working in later releases. All others may change.",
    ]
    for prefix, (statement, module) in MODULES.items():
        titles = {f"{prefix}.{name}": thing for name, thing in PUBLIC[prefix].items()}
        parts += [f"## {module.__name__}", f"`{statement}`", ", ".join(map(link, titles))]
        parts += [entry(*item) for item in titles.items()]
    parts.append("## The Basic Model Interface")
    parts.append(entry("stt_core.embed.bmi.RegionalBmi", RegionalBmi))
    parts.append(entry("stt_registry.bmi.SystemBmi", SystemBmi))
    return "\n\n".join(parts)

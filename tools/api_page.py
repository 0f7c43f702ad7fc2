"""The API's page, as plain Markdown that can be read without a build."""

import inspect
import re
import textwrap
from functools import cached_property
from types import ModuleType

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
UNLISTED = ("__version__", "hookimpl")


def listed_names(module: ModuleType) -> dict[str, object]:
    """Return the functions and classes of a module that the page lists, by name."""
    return {name: getattr(module, name) for name in module.__all__ if name not in UNLISTED}


PUBLIC = {prefix: listed_names(module) for prefix, (_, module) in MODULES.items()}


def simplified(parameter: inspect.Parameter) -> inspect.Parameter:
    """Drop a parameter's annotation, and put ``...`` for a default that is not a simple value."""
    default = parameter.default
    if default is not parameter.empty and not isinstance(default, None | float | int | str | tuple):
        default = ...
    return parameter.replace(annotation=parameter.empty, default=default)


def signature_text(name: str, function: object) -> str:
    """Write how a function or class is called, with its simple defaults."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return name
    public_parameters = []
    for parameter in parameters:
        if parameter.name != "self" and not parameter.name.startswith("_"):
            public_parameters.append(simplified(parameter))
    return name + str(inspect.Signature(public_parameters)).replace("Ellipsis", "...")


def section_on_one_line(section: re.Match[str]) -> str:
    """Join a docstring section's heading and its indented text."""
    heading, body = section.groups()
    text = " ".join(body.split())
    return f"{heading}: {text}\n"


def prose(documented: object) -> str:
    """Turn a docstring into Markdown: its arguments into a list, and its example into code."""
    text = inspect.cleandoc(documented.__doc__ or "")
    text, _, example = text.partition("\n\nExamples:\n")
    text = text.replace("``", "`")
    text = re.sub(
        r"^(Returns|Yields|Raises):\n((?:    .*\n?)+)",
        section_on_one_line,
        text,
        flags=re.MULTILINE,
    )
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.MULTILINE)
    text = re.sub(r"^    ([\w*, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = text.replace("\n        ", "\n  ").strip()
    if example:
        text += f"\n\n```pycon\n{textwrap.dedent(example)}\n```"
    return text


def is_property(member: object) -> bool:
    return isinstance(member, property | cached_property)


def is_public(cls: type) -> bool:
    return any(cls in names.values() for names in PUBLIC.values())


def is_hidden(cls: type, member_name: str) -> bool:
    """Say whether a member is private, or is only for the framework's own use."""
    if member_name.startswith("_") and member_name != "__call__":
        return True
    patterns = FOR_THE_FRAMEWORK.get(cls.__name__, "").split()
    return any(re.fullmatch(pattern, member_name) for pattern in patterns)


def documented_members(cls: type) -> dict[str, object]:
    """Find a class's own documented methods and properties, and those of any private parent."""
    members: dict[str, object] = {}
    for parent in cls.__mro__:
        is_private = parent.__module__.startswith("stt_") and not is_public(parent)
        if parent is not cls and not is_private:
            break
        for name, member in vars(parent).items():
            if not is_property(member) and not inspect.isroutine(member):
                continue
            if member.__doc__ and not is_hidden(cls, name):
                members.setdefault(name, member)
    return members


def member_list(cls: type) -> str:
    """List a class's members, each with its arguments in a list under it."""
    bullets = []
    for name, member in documented_members(cls).items():
        usage = name if is_property(member) else signature_text(name, getattr(cls, name))
        text = textwrap.indent(prose(member), "    ").lstrip()
        bullets.append(f"- `.{usage}`: {text}")
    return "\n\n".join(bullets)


def api_section(title: str, documented: object) -> str:
    """Write the section of one function or class: its signature, docstring and any members."""
    lines = textwrap.wrap(signature_text(title, documented), 100, subsequent_indent="    ")
    signature = "\n".join(lines)
    parts = [f"### {title}", f"```text\n{signature}\n```", prose(documented)]
    if inspect.isclass(documented):
        ancestors = documented.__mro__[1:]
        parents = [name for name, cls in PUBLIC["stt"].items() if cls in ancestors]
        if parents:
            links = ", ".join(link(f"stt.{name}") for name in parents)
            parts.append(f"It is a kind of {links}.")
        parts.append(member_list(documented))
    return "\n\n".join(part for part in parts if part)


def link(title: str) -> str:
    """Write a link to the section with this title, such as ``stt.Gamma``."""
    name = title.split(".")[-1]
    anchor = title.replace(".", "").lower()
    return f"[{name}](#{anchor})"


def api_page() -> str:
    """Write the whole page."""
    parts = [
        "# API",
        "These names are public, and keep working in later releases. All others may change.",
    ]
    for prefix, (import_statement, module) in MODULES.items():
        by_title = {f"{prefix}.{name}": value for name, value in PUBLIC[prefix].items()}
        contents = ", ".join(link(title) for title in by_title)
        parts += [f"## {module.__name__}", f"`{import_statement}`", contents]
        for title, documented in by_title.items():
            parts.append(api_section(title, documented))
    parts.append("## The Basic Model Interface")
    parts.append(api_section("stt_core.embed.bmi.RegionalBmi", RegionalBmi))
    parts.append(api_section("stt_registry.bmi.SystemBmi", SystemBmi))
    return "\n\n".join(parts)

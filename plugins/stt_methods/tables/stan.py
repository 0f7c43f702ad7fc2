"""Stan's CSV files, as the CmdStan User's Guide describes them ("Stan CSV File Format")."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence

_HEADER = re.compile(r'^"?(lp__|lp_approx__|log_p__)\b', re.MULTILINE)


def without_stan_extras(text: str) -> tuple[str, int]:
    """Blank out a Stan CSV's comments, and any rows that are not draws. Also counts those rows."""
    if not (text.lstrip('"\n').startswith("#") and _HEADER.search(text)):
        return text, 0
    lines, settings, to_drop, dropped = text.split("\n"), dict[str, str](), 0, 0
    for at, line in enumerate(lines):
        if line.lstrip('"').startswith("#"):
            settings.update(re.findall(r"(\w+) ?= ?(\w+)", line)[:1])
            to_drop *= "Adaptation terminated" not in line
            lines[at] = ""
        elif _HEADER.match(line):  # Several chains' files may have been run together.
            to_drop = _rows_before_draws(settings, lines[at:])
        elif to_drop and line.strip():
            lines[at], to_drop, dropped = "", to_drop - 1, dropped + 1
    return "\n".join(lines), dropped


def _rows_before_draws(settings: Mapping[str, str], lines: Sequence[str]) -> int:
    if settings.get("method") == "variational":
        return 1  # That row is the approximation's mean.
    for at, line in enumerate(lines[1:]):
        if _HEADER.match(line):
            break
        if "Adaptation terminated" in line:
            return at
    is_saved = settings.get("save_warmup", "").lower() in ("1", "true")
    if not is_saved or settings.get("algorithm") == "fixed_param":
        return 0
    warmup = settings.get("num_warmup", settings.get("warmup", "0"))
    return math.ceil(int(warmup) / int(settings.get("thin", "1")))

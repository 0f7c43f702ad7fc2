"""A first study file, proposed from a table's columns."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import PurePath
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core.errors import InputError
from stt_core.models.expression import FUNCTIONS
from stt_core.quantities import Array
from stt_core.tables.columns import labels_in, lies_within, numbers_in, source_of, unit_codes
from stt_core.tables.numerals import plain

_UNIT = re.compile(
    r"(.*[ ._])?(region|location|stream|river|lake|reach|site|station|block|transect|(sub)?plot|"
    r"patch|reef|riffle|rock|tree|plant|brood|quadrat|core|sample|rep(licate)?)s?"
    r"([ ._]?(id|no|nr|number|code))?"
)
_GROUP = re.compile(
    r"(.*[ ._])?(year|season|month|date|day|pulse|species|spp?|taxon|treat(ment)?|trt)"
)
_IGNORED = re.compile(r"id|index|no\.?|nr\.?|#|row( name)?|obs|standing|notes?|comments?|observer")
_EFFORT = re.compile(r"(.*[ ._])?(area|effort|volume)([ ._(].*)?")
_POSITIONS = ({"x", "y"}, {"lon", "lat"}, {"longitude", "latitude"}, {"easting", "northing"})


def _quoted(text: Any) -> str:
    return json.dumps(text, ensure_ascii=False)


def _symbol(column: str) -> str:
    """Return a name that a formula can use."""
    name = "_".join(re.findall(r"[A-Za-z0-9]+", re.sub(r"\(.*?\)", "", column)))
    return name if name[:1].isalpha() and name not in (*FUNCTIONS, "pi") else f"N{name}"


@attrs.frozen(eq=False)
class Proposal:
    """What each column seems to be."""

    table: pd.DataFrame

    def _named(self, pattern: re.Pattern[str]) -> list[str]:
        return [name for name in self.table if pattern.fullmatch(plain(name))]

    @cached_property
    def _numbers(self) -> dict[str, Array]:
        numbers = {}
        for name in self.table:
            try:
                values = numbers_in(self.table, name)
            except InputError:
                continue
            if len(np.unique(values[~np.isnan(values)])) > 1:
                numbers[name] = values
        return numbers

    @cached_property
    def position(self) -> list[str]:
        """Columns that look like coordinates."""
        pairs = ([name for name in self._numbers if plain(name) in pair] for pair in _POSITIONS)
        return next((pair for pair in pairs if len(pair) == 2 < len(self._numbers)), [])

    @cached_property
    def groups(self) -> list[str]:
        """Columns that look like years, species or treatments."""
        return [
            n for n in self._named(_GROUP) if 1 < len(labels_in(self.table, n)[1]) < len(self.table)
        ]

    @cached_property
    def _labels(self) -> list[str]:
        taken = {*self._named(_GROUP), *self._named(_IGNORED)}
        is_whole = {name: not np.any(v[~np.isnan(v)] % 1) for name, v in self._numbers.items()}
        return [
            name
            for name in self.table
            if name not in taken
            and (name not in is_whole or (is_whole[name] and name in self._named(_UNIT)))
        ]

    @cached_property
    def nest(self) -> list[str]:
        """The label columns that each split the one before, down to units of several rows."""
        codes = {name: labels_in(self.table, name)[0] for name in self._labels if "/" not in name}
        codes = {name: own for name, own in codes.items() if (own >= 0).mean() > 0.9}

        # Labels that repeat within their parents show no order, so then the table's own stands.
        ordered: list[str] = []
        for name in [name for name in codes if name in self._named(_UNIT)] or list(codes):
            inner = (at for at, one in enumerate(ordered) if lies_within(codes[one], codes[name]))
            ordered.insert(next(inner, len(ordered)), name)
        nest, units = list[str](), 1
        for name in ordered:
            count = len(np.unique(unit_codes(self.table, [*nest, name])))
            if units < count < len(self.table):
                nest.append(name)
                units = count
        return nest

    @cached_property
    def values(self) -> dict[str, str]:
        """The measured columns, by the names that a formula would use."""
        others = {*self._labels, *self.position, *self._named(_GROUP), *self._named(_IGNORED)}
        columns = [name for name in self._numbers if name not in others]
        columns = [name for name in columns if name not in self._named(_EFFORT)] or columns
        if not columns:
            raise InputError(f"{source_of(self.table)} has no column of measurements that vary.")
        return {_symbol(column): column for column in columns}

    def error_of(self, column: str) -> str | None:
        """Suggest a kind of count for small whole numbers, from their spread within units."""
        values = self._numbers[column]
        known = values[~np.isnan(values)]
        if known.min() < 0 or (known % 1).any() or (known.min() > 0 and known.mean() > 20):
            return None
        units = pd.Series(values).groupby(unit_codes(self.table, self.nest))
        return "negbin" if self.nest and units.var().sum() > 1.5 * units.mean().sum() else "poisson"

    def _variation(self) -> Iterator[str]:
        values, nest = self.values, self.nest
        errors = {name: kind for name, column in values.items() if (kind := self.error_of(column))}
        lowest = {n: np.nanmin(self._numbers[c]) for n, c in values.items() if n not in errors}
        shapes = {
            n: "lognormal" if low > 0 else "gamma" if low == 0 else "normal"
            for n, low in lowest.items()
        }
        logs = {name: "log" for name, shape in shapes.items() if shape == "lognormal"}

        def setting(key: str, by_name: Mapping[str, str], comment: str) -> Iterator[str]:
            if by_name:
                yield f"# {comment}"
                written = _quoted(*by_name.values()) if len(values) == 1 else _inline(by_name)
                yield f"{key} = {written}"

        if len(values) == 1:
            yield f"columns = {_inline(values)}"
        else:
            yield "# The formula's names are looked up here, and the others are left out."
            yield f"choices = {_inline(values)}"
        if nest:
            sizes = [
                len(np.unique(unit_codes(self.table, nest[: at + 1]))) for at in range(len(nest))
            ]
            listed = ", ".join(f"{size} of {name}" for size, name in zip(sizes, nest, strict=True))
            yield f"# The units, outermost first: {listed}. Check this against your design."
            yield f"nest = {_quoted('/'.join(nest))}"
            yield '# Where the curve acts. Its rows are samples; if they are patches: "residual".'
            yield f"acts_at = {_quoted(nest[-1])}"
        else:
            yield '# No column groups the rows, so each is a patch. If not: nest = "site/plot".'
        yield from setting(
            "error", errors, "These look like counts. Take this out if each row is a full census."
        )
        efforts = [
            name
            for name in self._named(_EFFORT)
            if name in self._numbers and name not in values.values()
        ]
        if errors and efforts:
            yield f"effort = {_quoted(efforts[0])}  # Density is then per unit of this."
        yield from setting("transform", logs, "The scale on which the levels' effects add up.")
        yield from setting("distribution", shapes, "The shape among patches. The result checks it.")
        if self.position:
            yield f"# position = {_quoted(self.position)}  # If neighbours are alike."

    def text(self, file: str, reading: Mapping[str, Any]) -> str:
        """Return the study file. ``reading`` holds any options for the table."""
        first = next(iter(self.values))
        lines = [
            "format = 1",
            f"title = {_quoted(f'Scale transition in {PurePath(file).name}')}",
            "",
            "[model]",
            f'# Fill this in: what one patch produces, such as "{first}/(1 + {first})".',
            f"# It may use: {', '.join(self.values)}.",
            'formula = ""',
            "# Give any other name a value, as here; or add a [[fit]] to estimate it.",
            "# parameters = { a = 0.7, b = { value = 0.03, se = 0.005 } }",
            "",
            "[data.survey]",
            f"file = {_quoted(file)}",
            *(
                f"{key} = {_inline(v) if isinstance(v, dict) else _quoted(v)}"
                for key, v in reading.items()
                if v
            ),
            "",
            "[[variation]]",
            *self._variation(),
            "",
            "[averaging]",
            "intervals = 2000",
            "seed = 1",
            *(
                f"# by = {_quoted(name)}  # To analyse each apart. Otherwise they are pooled."
                for name in self.groups
            ),
        ]
        return "\n".join(lines) + "\n"


def _inline(pairs: Mapping[str, str]) -> str:
    keys = {key: key if re.fullmatch(r"[A-Za-z0-9_]+", key) else _quoted(key) for key in pairs}
    return (
        "{ " + ", ".join(f"{keys[key]} = {_quoted(value)}" for key, value in pairs.items()) + " }"
    )

"""Writing a design as a study file, in styles that must all give the same numbers."""

from dataclasses import dataclass, field

import numpy as np

from audit.formulas import Formula, bound, letters_in

AWKWARD_NAMES = [
    "draw",
    "error",
    "method",
    "term",
    "mean",
    "variance",
    "level",
    "value",
    "total",
    "lambda",
    "E",
    "I",
    "e",
    "where",
    "in",
    "size",
    "root",
    "peak",
    "zero",
    "optimum",
    "regional",
    "candidate",
    "bound",
    "α",
    "Tabs",
    "data",
    "from",
    "count",
    "gamma",
    "beta",
    "parameter",
    "estimate",
    "row",
    "model",
    "output",
    "state",
    "density",
    "time",
    "kind",
    "label",
    "transition",
    "weight",
    "se",
    "closure",
    "sweep",
    "index",
    "numerical_error",
    "regional_interval",
    "growth_error",
    "other",
    "N",
    "n",
    "N_total",
    "x_1",
    "response",
]
AWKWARD_LABELS = ("a/b", "red ash", "3", "1", "é", "sp.1", "x-y", "10", "Var(N)", "closure", "b_c")
AWKWARD_PROCESSES = (
    "net gain",
    "a/b",
    "closure",
    "error",
    "total",
    "Var(x)",
    "value",
    "loss_error",
)
AWKWARD_TITLES = ("Inside an exclosure", "The quadratic error", "simulated <b>", "by = year")
PLAIN_LABELS = ("oak", "ash", "elm")


@dataclass(frozen=True)
class Style:
    """How a design is written.

    Attributes:
        names: The name of any base, process, label or group column that is not its plain one.
        order: A seed by which keys, processes and rows are shuffled, if they are.
        units: What each input's values are multiplied by.
        is_written_out: Whether an index is expanded by hand.
    """

    names: dict = field(default_factory=dict)
    title: str = ""
    order: int | None = None
    units: dict = field(default_factory=dict)
    is_written_out: bool = False

    def word(self, plain):
        return self.names.get(plain, plain)

    def label(self, subscript):
        return subscript if isinstance(subscript, str) else self.word(PLAIN_LABELS[subscript])

    def name(self, pattern, is_bare=False):
        base, *subscripts = pattern
        if is_bare or not subscripts:
            return self.word(base)
        if self.is_written_out:
            return "_".join([self.word(base), *map(str, subscripts)])
        return f"{self.word(base)}[{','.join(map(self.label, subscripts))}]"

    def in_formula(self, pattern):
        if pattern[0] in self.units:
            return f"({self.name(pattern)}/{self.units[pattern[0]]!r})"
        return self.name(pattern)

    def factor(self, key):
        """What a key's value is multiplied by, in these units."""
        factor = np.prod([self.units.get(pattern[0], 1.0) for pattern in key.patterns])
        return float(factor**2 if key.kind == "variance" else factor)

    def shuffled(self, items):
        items = list(items)
        if self.order is None:
            return items
        return [items[k] for k in np.random.default_rng(self.order).permutation(len(items))]


def awkward_names(design, generator):
    """Give everything in a design a name that the product might use for something else."""
    keys = (pattern[0] for key in design.keys for pattern in key.patterns)
    free = (element[0] for element in design.fit.truth) if design.fit else ()
    derived = [pattern[0] for pattern in design.derived][:5]
    bases = list(dict.fromkeys([*design.inputs, *keys, *free, *derived, "group"]))
    names = {}
    for plain, awkward in (
        (bases, AWKWARD_NAMES),
        (PLAIN_LABELS, AWKWARD_LABELS),
        (design.processes, AWKWARD_PROCESSES),
    ):
        names |= dict(zip(plain, map(str, generator.permutation(awkward)), strict=False))
    return names


def other_units(design, generator):
    """Rescale each input that is no count and no proportion."""
    bases = (
        b for b, family in design.inputs.items() if family not in ("beta", "poisson", "negbin")
    )
    return {base: float(generator.choice([1e-6, 1e-3, 60, 1e4, 1e8])) for base in bases}


def written(design, style):
    """Give a study file's keys, and its tables by name."""
    document = {"format": 1, "title": style.title, "model": _model(design, style), "variation": []}
    tables = {}
    if any(key.kind == "mean" for key in design.keys):
        document["variation"].append(_stated_variation(design, style))
    if design.table is not None:
        tables["patches"] = _table(design.table, style)
        columns = {
            style.word(base): f"{base}_seen" for base in design.inputs if base in design.table
        }
        entry = {"data": "patches", "columns": dict(style.shuffled(columns.items()))}
        document["variation"].append(
            entry | ({"weight": "area"} if "weight" in design.table else {})
        )
    document["variation"] = style.shuffled(document["variation"])
    if design.fit:
        tables["trials"] = _table(design.fit.table, style)
        document["fit"] = {
            "data": "trials",
            "response": "yield_seen",
            "error": design.fit.error,
            "columns": {style.word("x0"): "x0_seen"},
            "fixed": _numbers(design, style, "fixed"),
        }
    document["averaging"] = {"by": style.word("group")} if design.groups else {}
    if design.intervals:
        document["averaging"]["intervals"] = design.intervals
    if design.curve:
        along, *ends = design.curve
        ends = [end * style.units.get(along[0], 1.0) for end in ends]
        document["curve"] = {"along": style.name(along), "range": ends}
    if design.sweep:
        document["sweep"] = {
            _swept_name(key, style): [value * style.factor(key) for value in values]
            for key, values in design.sweep
        }
    return document, tables


def _model(design, style):
    def processes(binding):
        formulas = style.shuffled(design.processes.items())
        return {style.word(name): formula.text(style, binding) for name, formula in formulas}

    model = {"parameters": _numbers(design, style, "parameter")}
    if design.state and letters_in(design.state):
        bindings = design.outputs if style.is_written_out else [{}]
        model["states"] = {style.name(bound(design.state, b)): processes(b) for b in bindings}
    else:
        model["formula"] = processes({})
    if design.state:
        model["time"] = "continuous"
    if design.state and "formula" in model:
        model["state"] = style.name(design.state)
    if design.labels and not style.is_written_out:
        labels = style.shuffled(map(style.label, range(design.labels)))
        model["index"] = {"i": labels, "j": "i"}
    if style.is_written_out:
        derived = list(design.derived_elements())
    else:
        derived = [(pattern, formula, {}) for pattern, formula in design.derived.items()]
    if design.labels:  # None of these uses another.
        derived = style.shuffled(derived)
    model["derived"] = {style.name(left): f.text(style, binding) for left, f, binding in derived}
    return model


def _numbers(design, style, kind, share=1.0):
    """Write the keys of one kind, each with this share of its value."""
    if style.is_written_out:
        numbers = design.numbers(kind).items()
        targets = ((target if kind == "covariance" else [target], v) for target, v in numbers)
        return {",".join(map(style.name, target)): float(value) for target, value in targets}
    numbers = {}
    for key in style.shuffled(key for key in design.keys if key.kind == kind):
        is_bare = key.is_bare and kind == "parameter"
        names = (style.name(pattern, is_bare) for pattern in style.shuffled(key.patterns))
        value = _value(key.value, style, share * style.factor(key), design.labels)
        numbers[",".join(names)] = {"value": value, "se": key.se} if key.se else value
    return numbers


def _value(value, style, factor, count):
    if isinstance(value, Formula):
        return f"{factor!r}*{value.text(style, {})}"
    if not np.ndim(value):
        return float(value * factor)
    labels = style.shuffled(range(count))  # A list goes in the index's own order.
    return [_value(value[label], style, factor, count) for label in labels]


def _stated_variation(design, style):
    entry = {"means": _numbers(design, style, "mean")}
    if design.levels:
        entry["acts_at"] = "plot"
        entry["components"] = {
            level: _numbers(design, style, "variance", share)
            | _numbers(design, style, "covariance", share)
            for level, share in zip(("site", "plot", "core"), (*design.levels, 0.7), strict=True)
        }
    else:
        entry["variances"] = _numbers(design, style, "variance")
        entry["covariances"] = _numbers(design, style, "covariance")
    families = {base: family for base, family in design.inputs.items() if family != "rows"}
    if len(set(families.values())) > 1:
        entry["distribution"] = {style.word(base): family for base, family in families.items()}
    elif all(families.values()):
        entry["distribution"] = next(iter(families.values()))
    return entry


def _table(table, style):
    table = table.iloc[style.shuffled(range(len(table)))].copy()
    for base in style.units.keys() & set(table):
        table[base] *= style.units[base]
    if "group" in table:
        table["group"] = list(map(style.label, table.group))
    names = {"weight": "area", "response": "yield_seen", "group": style.word("group")}
    return table.rename(columns=lambda column: names.get(column, f"{column}_seen"))


def _swept_name(key, style):
    is_bare = key.is_bare and len(key.patterns) == 1
    names = [style.name(pattern, is_bare) for pattern in style.shuffled(key.patterns)]
    return "_".join([*names, key.kind] if key.kind in ("variance", "covariance") else names)

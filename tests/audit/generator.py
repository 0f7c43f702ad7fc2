"""Drawing a study's structure: its formulas, indices, variation, fits, groups and sweep."""

from dataclasses import replace

import numpy as np
import pandas as pd

from audit.designs import Design, Fit, Key
from audit.formulas import call, interpolation, name, series

POSITIVE = ("gamma", "lognormal", "beta", "poisson", "negbin", "rows")
FAMILIES = (*POSITIVE[:-1], "normal", "uniform", "two-point")


def short(number):
    return float(f"{number:.4g}")


class Drawing:
    """A design as it is being drawn."""

    def __init__(self, generator):
        self.generator = generator
        self.keys = []
        self.derived = {}
        self.inputs = {}
        self.moments = {}  # A typical mean and standard deviation of each input.
        self.traits = set()

    def chance(self, probability):
        return self.generator.random() < probability

    def pick(self, options):
        return options[self.generator.integers(len(options))]

    def between(self, low, high):
        return short(self.generator.uniform(low, high))

    def number(self, low, high):
        """A constant, or a new parameter with that value."""
        value = self.between(low, high)
        return self.parameter(value) if self.chance(0.6) else value

    def parameter(self, value):
        base = f"p{len(self.keys)}"
        self.keys.append(Key("parameter", ((base,),), value))
        return name(base)

    def design(self, processes, **parts):
        return Design(
            processes,
            derived=self.derived,
            inputs=self.inputs,
            keys=tuple(self.keys),
            traits=frozenset(self.traits),
            **parts,
        )

    # Variation.

    def draw_moments(self, family):
        mean = short(10 ** self.generator.uniform(-1, 2))
        if family == "beta":
            mean = self.between(0.2, 0.8)
            return mean, short(mean * (1 - mean) * self.between(0.02, 0.55))
        if family in ("poisson", "negbin"):
            mean = self.between(0.5, 12)
            return mean, short(mean * (1 if family == "poisson" else self.between(1.2, 4)))
        variance = short((mean * self.between(0.1, 1.2)) ** 2)
        return mean if family in POSITIVE or self.chance(0.8) else -mean, variance

    def add_input(self, family, *letters):
        base = f"x{len(self.inputs)}"
        mean, variance = self.draw_moments(family)
        self.inputs[base] = family
        self.moments[base] = mean, variance**0.5
        if family != "rows":
            self.keys.append(Key("mean", ((base, *letters),), mean))
        if family not in ("rows", "poisson"):
            self.keys.append(Key("variance", ((base, *letters),), variance))
        return base

    def add_covariance(self, first, second):
        largest = self.moments[first[0]][1] * self.moments[second[0]][1]
        self.keys.append(
            Key("covariance", (first, second), short(largest * self.between(-0.4, 0.6)))
        )
        self.traits.add("covariance")

    def rows(self, groups):
        """A table of correlated, skewed patches."""
        count = int(self.generator.integers(8, 60)) * max(len(groups), 1)
        shared = self.generator.normal(size=count)
        table = pd.DataFrame(index=range(count))
        for base in (base for base, family in self.inputs.items() if family == "rows"):
            logs = self.between(-0.6, 0.6) * shared + self.generator.normal(0, 0.5, count)
            table[base] = list(map(short, self.moments[base][0] * np.exp(logs)))
        if self.chance(0.4):
            table["weight"] = self.generator.uniform(0.1, 5, count).round(2)
            self.traits.add("weights")
        if groups:
            table["group"] = self.generator.permutation(np.resize(groups, count))
        return table

    # Formulas.

    def shape(self, base, *subscripts):
        """A curve of one input, of about the size 1."""
        mean, sd = self.moments[base]
        family = self.inputs[base]
        x = name(base, *subscripts)
        if family == "beta" and self.chance(0.4):
            self.traits.add("edge")
            return self.pick([call("log", 1 - x), call("sqrt", x * (1 - x)), call("log", x)])
        if family in POSITIVE and self.chance(0.5):
            return self.positive_shape(x / mean, family)
        if self.chance(0.35):
            self.traits.add("kink")
            return self.kinked_shape((x - mean) / sd)
        return self.smooth_shape((x - mean) / sd)

    def positive_shape(self, u, family):
        shapes = [
            lambda: u / (self.number(0.2, 3) + u),
            lambda: u * call("exp", 0 - self.number(0.2, 2) * u),
            lambda: u ** self.number(0.3, 2.5),
            lambda: u**2 / (self.number(0.2, 3) + u**2),
            lambda: call("log", self.number(0.1, 2) + u),
            lambda: call("log", u) if family in ("gamma", "lognormal") else call("sqrt", u),
        ]
        return self.pick(shapes)()

    def smooth_shape(self, z):
        shapes = [
            lambda: (z - self.number(-1, 1)) ** 2,
            lambda: z * self.number(-2, 2) + 1,
            lambda: call("logistic", self.number(0.5, 4) * z - self.number(-1, 1)),
            lambda: call("exp", 0 - ((z - self.number(-1, 1)) / self.number(0.1, 2)) ** 2),
            lambda: call("sin", self.number(0.3, 2) * z + 0.4),
            lambda: call("tanh", z + self.number(-1, 1)),
        ]
        return self.pick(shapes)()

    def kinked_shape(self, z):
        shifted = z - self.number(-1.5, 1.5)
        knots = np.cumsum([self.between(-2, -0.5), *(self.between(0.3, 1.5) for _ in range(3))])
        shapes = [
            lambda: call("abs", shifted),
            lambda: call("max", shifted, 0),
            lambda: call("min", shifted, 0) + 1,
            lambda: call("step", shifted),
            lambda: call("step", shifted) * call("step", self.number(0.03, 1) - shifted),
            lambda: call("max", 1 - (shifted / self.number(0.05, 2)) ** 2, 0),
            lambda: call("max", shifted + 2, 0) * call("sqrt", call("max", 1 - shifted, 0)),
            lambda: call("sqrt", self.between(2, 12) - shifted),  # It may be undefined.
            lambda: interpolation(
                shifted, [*map(short, knots)], [self.between(0, 2) for _ in knots]
            ),
        ]
        return self.pick(shapes)()

    def combined(self, parts):
        """Join curves in a way that may make them interact."""
        formula, *others = parts
        for other in others:
            formula = self.pick(
                [
                    formula * other,
                    formula + other,
                    formula / (1 + other**2),
                    call("tanh", formula - other),
                ]
            )
        return self.perhaps_derived(formula)

    def perhaps_derived(self, formula):
        if not self.chance(0.3):
            return formula
        links = self.pick([1, 1, 2, 3, 28])
        self.traits.add("long chain" if links > 3 else "derived")
        for link in range(links):
            base = f"d{len(self.derived)}"
            self.derived[(base,)] = formula
            formula = name(base)
            if link < links - 1:
                formula = formula + 0.03 * call("tanh", formula)
        return formula

    def processes(self, bases):
        """One to three processes, which between them use every input."""
        processes = {}
        for number in range(self.pick([1, 1, 2, 3])):
            used = [base for base in bases if number == 0 or self.chance(0.5)] or bases[:1]
            formula = self.combined([self.shape(base) for base in used])
            processes[f"process{number}"] = self.number(-3, 3) * formula
        return processes


def stated(generator, most=3):
    """Variation from stated moments."""
    drawing = Drawing(generator)
    count = drawing.pick([1, 1, 1, 2, 2, 2, most][: 3 * most + 1])
    bases = [drawing.add_input(drawing.pick(FAMILIES)) for _ in range(count)]
    if count > 1 and drawing.chance(0.7):
        drawing.add_covariance((bases[0],), (bases[1],))
    processes = drawing.processes(bases)
    levels = None
    has_poisson = "poisson" in drawing.inputs.values()
    if drawing.chance(0.15):
        _add_constant_inputs(drawing, processes)
    elif drawing.chance(0.15) and not has_poisson:
        _write_a_variance_as_a_formula(drawing)
    elif drawing.chance(0.15) and not has_poisson:
        levels = (share := drawing.between(0.1, 0.9), 1 - share)
        drawing.traits.add("levels")
    if drawing.chance(0.1) and not has_poisson:
        drawing.inputs = dict.fromkeys(drawing.inputs)
        drawing.traits.add("moments only")
    design = drawing.design(processes, levels=levels)
    return _with_an_error(drawing, design) if count == 1 and drawing.chance(0.3) else design


def _add_constant_inputs(drawing, processes):
    for _ in range(drawing.pick([1, 2, 9])):
        base = drawing.add_input(drawing.pick(["gamma", "normal", "lognormal"]))
        drawing.keys[-1] = replace(drawing.keys[-1], value=0.0)
        factor = 1 + 0.1 * (name(base) / drawing.moments[base][0]) ** 2
        processes["process0"] = processes["process0"] * factor
    drawing.traits.add("no variance")


def _write_a_variance_as_a_formula(drawing):
    place = next(k for k, key in enumerate(drawing.keys) if key.kind == "variance")
    key = drawing.keys[place]
    drawing.keys[place] = replace(key, value=key.value * drawing.parameter(1.0) ** 2)
    drawing.traits.add("formula of moments")


def _with_an_error(drawing, design):
    keys = list(design.keys)
    places = [place for place, key in enumerate(keys) if key.kind == "parameter"]
    if not places or "formula of moments" in design.traits:
        return design
    place = drawing.pick(places)
    keys[place] = replace(keys[place], se=short(0.08 * abs(keys[place].value)))
    return replace(design, keys=tuple(keys), intervals=400, traits=design.traits | {"se"})


def tabled(generator):
    """Variation from a table, perhaps in groups and beside a stated input."""
    drawing = Drawing(generator)
    bases = [drawing.add_input("rows") for _ in range(drawing.pick([1, 2, 3]))]
    if len(bases) < 3 and drawing.chance(0.3):
        bases.append(drawing.add_input(drawing.pick(FAMILIES)))
    groups = tuple(range(drawing.pick([0, 0, 2, 3])))
    drawing.traits |= {"groups"} if groups else set()
    processes = drawing.processes(bases)
    table = drawing.rows(groups)
    return drawing.design(processes, table=table, groups=groups)


def indexed(generator):
    """A community, with keys for all of a name's elements, for some of them, and for one."""
    drawing = Drawing(generator)
    count = drawing.pick([2, 2, 2, 3])
    base = drawing.add_input(drawing.pick(["gamma", "lognormal", "normal", "uniform"]), "i")
    mean, sd = drawing.moments[base]
    if drawing.chance(0.5):
        drawing.keys.append(Key("mean", ((base, 1),), short(mean * 1.3)))
    if drawing.chance(0.5) or count == 3:
        drawing.keys.append(Key("variance", ((base, 0),), drawing.pick([0.0, short(sd**2 / 2)])))
    elif drawing.chance(0.6):
        drawing.add_covariance((base, "i"), (base, "j"))
    _add_indexed_keys(drawing, count, ("r", "i"), [("r", 1)])
    parts = [("a", "i", "i"), ("a", 0, "j"), ("a", "i", 1), ("a", 1, 0), ("a", 0, 0)]
    _add_indexed_keys(drawing, count, ("a", "i", "j"), parts)

    pair = drawing.pick([name("a", "i", "j"), name("a", "j", "i")])
    crowding = pair * (name(base, "j") / mean) ** 2
    if drawing.chance(0.3):
        others = series(drawing.pick(["sum", "prod"]), "j", count, crowding, "i")
        crowding = others + name("a", "i", "i")
    else:
        crowding = series("sum", "j", count, crowding)
    if drawing.chance(0.5):
        drawing.derived[("C", "i")] = crowding
        if drawing.chance(0.5):
            drawing.derived[("C", 0)] = _for_label(1.5 * crowding, 0)
            drawing.traits.add("formula for one label")
        crowding = name("C", "i")
    growth = name("r", "i") * drawing.shape(base, "i") / (1 + crowding)
    if drawing.chance(0.5):
        return drawing.design({"process0": growth}, labels=count, state=(base, "i"))
    return drawing.design({"process0": series("sum", "i", count, growth)}, labels=count)


def _for_label(formula, label):
    return type(formula)(
        lambda style, binding: formula.text(style, {**binding, "i": label}),
        lambda values, binding: formula.value(values, {**binding, "i": label}),
    )


def _add_indexed_keys(drawing, count, whole, parts):
    for pattern in [whole, *(part for part in parts if drawing.chance(0.25))]:
        key = Key("parameter", (pattern,), is_bare=pattern == whole and drawing.chance(0.6))
        shape = (count,) * len(key.letters) if drawing.chance(0.5) else ()
        value = drawing.generator.uniform(0.2, 2, shape).round(3)
        drawing.keys.append(replace(key, value=value if shape else float(value)))
        if pattern != whole and key.letters:
            drawing.traits.add("key for some elements")


def with_curve(generator):
    """A regional curve along one mean, which may be a state's."""
    design = tabled(generator) if generator.random() < 0.2 else stated(generator, most=2)
    drawing = Drawing(generator)
    family = design.inputs["x0"]
    variation = design.variation(design.parameters())
    mean = variation.mean(("x0",))
    sd = variation.covariance(("x0",), ("x0",)) ** 0.5
    is_state = mean > 0 and (family in ("poisson", "negbin", "rows") or drawing.chance(0.3))
    if family == "beta":
        ends = 0.05, 0.95
    elif family in POSITIVE or is_state or family is None:
        ends = sorted(
            [short(mean * drawing.between(0.2, 0.8)), short(mean * drawing.pick([2, 3, 40]))]
        )
    else:
        ends = short(mean - drawing.pick([2, 4, 90]) * sd), short(mean + drawing.between(1, 5) * sd)
    if family in ("poisson", "negbin"):
        ends = ends[0], min(ends[1], short(3 * mean))
    keys = tuple(replace(key, se=None) for key in design.keys)
    state = ("x0",) if is_state else None
    return replace(design, keys=keys, intervals=0, state=state, curve=(("x0",), *ends))


def _curves_to_fit(x, drawing):
    """Give a formula, its true parameters, the range of its predictor, and the errors it allows."""
    a, b, c = name("a"), name("b"), name("c")
    low = drawing.between(6, 14)
    high = drawing.between(31, 39)
    thermal = {"a": drawing.between(1e-4, 3e-4), "b": low, "c": high}
    saturating = {"a": drawing.between(0.5, 4), "b": drawing.between(0.03, 0.3)}
    any_error = ["normal", "lognormal", "poisson"]
    return {
        "saturating": (a * x / (1 + b * x), saturating, (2, 40), any_error),
        "Ricker": (a * x * call("exp", 0 - b * x / 4), saturating, (2, 40), any_error),
        "power": (a * x**b + c, {"a": 3.0, "b": 0.7, "c": 2.0}, (1, 40), any_error),
        "plateau": (call("min", a * x, b), {"a": 2.0, "b": 1.3 * high}, (2, 40), any_error),
        "threshold": (
            a + b * call("max", x - c, 0),
            {"a": 5.0, "b": 1.5, "c": 2 * low},
            (2, 40),
            any_error,
        ),
        "thermal": (
            a * x * call("max", x - b, 0) * call("sqrt", call("max", c - x, 0)),
            thermal,
            (drawing.between(4, 16), drawing.between(36, 42)),
            ["normal"],
        ),
    }


def fitted(generator):
    """A curve that is fitted to simulated trials, and averaged over a stated distribution."""
    drawing = Drawing(generator)
    curves = _curves_to_fit(name("x0"), drawing)
    kind = drawing.pick([*curves, "thermal"])
    formula, truth, ends, errors = curves[kind]
    error = drawing.pick(errors)
    groups = tuple(range(drawing.pick([0, 0, 0, 2])))
    levels = np.linspace(*ends, drawing.pick([7, 9, 12])).round(1)
    predictor = np.tile(levels, drawing.pick([3, 4]) * max(len(groups), 1))
    mean = formula.value({("x0",): predictor, **{(k,): v for k, v in truth.items()}}, {})
    if error == "poisson":
        response = generator.poisson(mean)
    elif error == "lognormal":
        response = mean * generator.lognormal(0, 0.12, len(mean))
    else:
        response = mean + generator.normal(0, drawing.between(0.03, 0.12) * mean.max(), len(mean))
    table = pd.DataFrame({"x0": predictor, "response": list(map(short, response))})
    if groups:
        table["group"] = np.repeat(groups, len(table) // len(groups))
    if drawing.chance(0.35):
        drawing.keys.append(Key("fixed", (("b",),), truth.pop("b")))
    elif kind == "thermal" and drawing.chance(0.2):
        x = name("x0")
        formula = name("a") * x * (x - name("b")) * call("sqrt", name("c") - x)
        truth["c"] = ends[1] + 1
        kind = "thermal, with an edge"
    drawing.inputs["x0"] = "uniform" if "edge" in kind else drawing.pick(["gamma", "lognormal"])
    drawing.keys.append(Key("mean", (("x0",),), drawing.between(18, 26 if "edge" in kind else 31)))
    drawing.keys.append(Key("variance", (("x0",),), drawing.between(4, 25)))
    drawing.traits |= {f"fit: {kind}", *(["groups"] if groups else [])}
    fit = Fit(table, error, {(base,): value for base, value in truth.items()})
    intervals = 200 if error == "normal" and not groups and drawing.chance(0.3) else 0
    return drawing.design({"process0": formula}, fit=fit, groups=groups, intervals=intervals)


def swept(generator):
    """Any of those, with one or two of its keys swept. Some values have no answer."""
    drawing = Drawing(generator)
    design = drawing.pick([stated, stated, stated, indexed, indexed, tabled, fitted, with_curve])(
        generator
    )
    keys = [key for key in design.keys if isinstance(key.value, float | np.ndarray)]
    if design.levels:
        keys = [key for key in keys if key.kind in ("parameter", "mean")]
    if design.curve:
        keys = [key for key in keys if key.kind == "parameter"]
    keys += 3 * [key for key in keys if key.kind == "fixed" or key.letters]
    sweep = {}
    for _ in range(drawing.pick([1, 1, 2]) if keys else 0):
        key = drawing.pick(keys)
        factors = [drawing.between(0.75, 0.95), drawing.between(1.05, 1.25)]
        if key.kind != "fixed" and not design.curve and drawing.chance(0.3):
            factors.insert(drawing.pick([0, 1, 2]), drawing.pick([0, -1, 4]))
            drawing.traits.add("extreme swept value")
        values = [short(factor * (np.mean(key.value) or 0.01)) + 0.0 for factor in factors]
        is_bare = len(key.letters) == len(key.patterns[0]) - 1 and drawing.chance(0.6)
        sweep[key.kind, key.patterns] = replace(key, is_bare=is_bare, se=None), values
        drawing.traits.add(f"swept {'indexed ' if key.letters else ''}{key.kind}")
    has_errors = design.fit or any(k.se and (k.kind, k.patterns) not in sweep for k in design.keys)
    return replace(
        design,
        sweep=tuple(sweep.values()),
        intervals=design.intervals if has_errors else 0,
        traits=design.traits | drawing.traits,
    )

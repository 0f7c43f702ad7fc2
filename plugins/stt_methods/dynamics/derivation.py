"""The one derivation of a regional model, behind its function, its equations, BMI and the export.

Each output is a sum of pieces: a process at the means, a curvature times a covariance, an average
over patches, or a measured term. Each of the theory's terms is a signed sum of such pieces, and in
a whole output most of them cancel.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from stt_core import InputError, MeasuredCovariance, Process, Rule
from stt_core.toolkit.distributions import Measurement
from stt_core.toolkit.formulas import parse_formula
from stt_core.toolkit.results import Term, varying_inputs
from stt_methods.dynamics.closed_model import ClosedModel
from stt_methods.dynamics.graph import Code, Constant, Graph
from stt_methods.dynamics.rules import Average, Groups

Pair = tuple[str, str]
Piece = tuple[Any, ...]
"""A method of ``Derivation``, and its arguments after the process."""


class Derivation:
    """Builds the graph of a regional model, by one ``method``.

    Args:
        choose: Gives an average's size and its observed rule.
        symbolic: Leave each variance and covariance as a name, such as ``Var(N)``.
    """

    def __init__(
        self,
        closed: ClosedModel,
        method: str,
        choose: Callable[[Average], tuple[int, Rule]] = Average.fewest,
        symbolic: bool = False,
    ) -> None:
        self.closed = closed
        self.method = method
        self.graph = Graph()
        self._choose = choose
        self._symbolic = symbolic
        self._rules = list[Rule]()
        self.inputs = [self.graph.add("name", name) for name in closed.moving]
        self._variance = cache(self._new_variance)
        self._pieces = dict[Any, int]()
        self._formulas = {id(one): self._formula_of(one) for one in closed.model.processes}

    def outputs(self, terms: Collection[Term], mean_field: bool = True) -> list[int]:
        """Give the node of each output, with these terms."""
        model = self.closed.model
        parts = dict[str, list[tuple[int, int]]]()
        for process in model.processes:
            pieces: Counter[Piece] = Counter({(self._average, ()): int(mean_field)})
            for term in self._terms_of(process):
                if term in terms:
                    pieces.update(self._recipe(process, term.pair))
            own = parts.setdefault(process.output, [])
            own += [(self._piece(process, piece), n) for piece, n in pieces.items() if n]
        return [self.graph.total(parts[output]) for output in model.outputs]

    def variances(self) -> dict[str, int]:
        """Give the node of each varying input's variance."""
        return {name: self._variance(name) for name in self.closed.variation.names}

    def _piece(self, process: Process, piece: Piece) -> int:
        key = (id(process), piece)
        if key not in self._pieces:
            self._pieces[key] = piece[0](process, *piece[1:])
        return self._pieces[key]

    # Which pieces make each term.

    def _varying(self, process: Process) -> list[str]:
        return varying_inputs(process, self.closed.model, self.closed.variation.names)

    def _terms_of(self, process: Process) -> list[Term]:
        pairs = combinations_with_replacement(self._varying(process), 2)
        return [Term(process.name, pair) for pair in (*pairs, None)]

    def _recipe(self, process: Process, pair: Pair | None) -> Counter[Piece]:
        """Write one term as pieces. ``None`` stands for the higher-order term."""
        if self.method == "exact" and pair:
            found = self._measurement(process, pair)
            if found:
                return Counter({(self._measured, pair, found[0]): 1})
        if self.method == "exact" and not self._is_quadratic(process):
            return self._by_averages(process, pair)
        seen = self.closed.variation.seen_by(process.name)
        is_zero = not pair or not (
            self._symbolic or pair[0] == pair[1] or np.any(seen.covariance_of(*pair))
        )
        if is_zero:
            return Counter()
        return Counter({(self._curvature, pair): 1})

    def _by_averages(self, process: Process, pair: Pair | None) -> Counter[Piece]:
        def over(*groups: Sequence[str]) -> Piece:
            return self._average, self._simplest(process, groups)

        if pair is None:
            pieces = Counter({over(self._varying(process)): 1})
            pieces.subtract([over()])
            for term in self._terms_of(process)[:-1]:
                pieces.subtract(self._by_averages(process, term.pair))
            return pieces
        pieces = Counter({over(list(dict.fromkeys(pair))): 1})
        pieces.subtract([over() if pair[0] == pair[1] else over(pair[:1], pair[1:])])
        return pieces

    def _simplest(self, process: Process, groups: Sequence[Sequence[str]]) -> Groups:
        """Split what is independent, and leave at its mean any such input that acts linearly."""
        parts = self.closed.variation.seen_by(process.name).independent_parts()
        groups = [[name for name in group if not self._is_constant(name)] for group in groups]
        split = (tuple(n for n in group if n in part.names) for group in groups for part in parts)
        return tuple(
            sorted(
                one for one in split if one[1:] or (one and not self._vanishes(process, *one, *one))
            )
        )

    def _is_constant(self, name: str) -> bool:
        """Say whether an input has no variance, wherever the means move to."""
        if self._symbolic or name in self.closed.closures:
            return False
        return not np.any(self.closed.variation.covariance_of(name, name))

    def _is_quadratic(self, process: Process) -> bool:
        triples = combinations_with_replacement(self._varying(process), 3)
        return all(self._vanishes(process, *triple) for triple in triples)

    def _vanishes(self, process: Process, *names: str) -> bool:
        """Say whether a derivative is 0 everywhere."""
        formula = self._formulas[id(process)]
        if formula is None or formula.kinked.intersection(names):
            return False
        return bool(formula.derivative(*names).nodes == (("number", 0.0),))

    def _measurement(self, process: Process, pair: Pair) -> list[int]:
        variation = self.closed.variation
        names = self._varying(process)
        return [
            at
            for at, one in enumerate(variation.measured)
            if one.pair(names) == pair
            and one.term(process, variation, pair, self.closed.means) is not None
        ]

    # The pieces themselves.

    def _formula_of(self, process: Process) -> Any:
        """Parse a process's text, if that is all that it does."""
        try:
            formula = parse_formula(process.text) if process.text else None
        except InputError:
            return None
        if formula is None or self._symbolic or getattr(process, "expression", None) is formula:
            return formula
        means = self.closed.means
        is_same = set(formula.names) <= set(process.inputs)
        is_same = is_same and np.allclose(formula(means), process(means), 1e-11, 0, True)
        return formula if is_same else None

    def _mean(self, name: str) -> int:
        closed = self.closed
        if name in closed.moving or self._symbolic:
            return self.graph.add("name", name)
        if name in closed.variation.names:
            meaning = f"spatial mean of {name}"
        else:
            meaning = ""
        return self.graph.named(name, Constant(closed.means[name], meaning))

    def _call(self, process: Process, at: Mapping[str, int], *names: str) -> int:
        """Give a process, or its derivative by ``names``: at the means, but for those ``at``."""
        nodes = {name: at[name] if name in at else self._mean(name) for name in process.inputs}
        formula = self._formulas[id(process)]
        if formula is not None:
            return self.graph.include(formula.derivative(*names), nodes)

        def function(*values: Any) -> Any:
            given = dict(zip(nodes, values[1:], strict=True))
            if names:
                return process.derivative(given, *names)
            return process(given)

        reason = f"process {process.name!r} is Python code"
        code = Code(function, reason, is_users_code=True)
        return self.graph.add(code, self.graph.number(0), *nodes.values())

    def _new_variance(self, name: str) -> int:
        closed = self.closed
        graph = self.graph
        if name not in closed.closures:
            value = closed.variation.covariance_of(name, name)
            return graph.named(f"Var({name})", Constant(value, f"spatial variance of {name}"))
        closure = closed.closures[name]
        (mean, variance) = closed.anchors[name]
        known = {"observed_mean": mean, "observed_variance": variance}
        closure.variance(np.asarray(mean, dtype=float), mean, variance)  # It may refuse these.
        text, own = closure.formula or ("", {})
        nodes = {
            key: graph.named(
                f"{key} {name}", Constant(value, f"{key.replace('_', ' ')} for {name}")
            )
            for key, value in (known | own).items()
        } | {"mean": self._mean(name)}
        if text:
            node = graph.include(parse_formula(text), nodes)
            if "observed_variance" in parse_formula(text).names:
                node = node
            else:
                node = graph.add("variance", node)
        else:
            reason = f"the closure of {name} is Python code"
            code = Code(
                lambda at, *seen: closure.variance(np.asarray(at), *seen),
                reason,
                is_users_code=True,
            )
            node = graph.add(code, nodes["mean"], *(nodes[key] for key in known))
        at_zero = parse_formula(text)({"mean": 0.0, **known, **own}) if text else 1.0
        if name in closed.densities and np.any(at_zero != 0):  # A density of 0 has no variance.
            node = graph.apply("0*", graph.apply("abs", graph.apply("sign", nodes["mean"])), node)
        return graph.titled(node, f"Var({name})", f"spatial variance of {name}, by the closure")

    def _covariance(self, process: Process, first: str, second: str) -> int:
        graph = self.graph
        variation = self.closed.variation
        title = Term("", (first, second)).name[1:]
        if self._symbolic:
            return graph.add("name", title)
        seen = variation.seen_by(process.name)
        if first == second and seen is variation:
            return self._variance(first)
        both = np.sqrt(
            variation.covariance_of(first, first) * variation.covariance_of(second, second)
        )
        with np.errstate(all="ignore"):
            value = np.where(both > 0, seen.covariance_of(first, second) / both, first == second)
        name = f"Cor({first},{second})"
        meaning = f"spatial correlation of {first} and {second}"
        if seen is not variation:
            name = f"{name} {process.name}"
            meaning = f"{meaning}, times the share that acts"
        product = graph.apply("*", self._variance(first), self._variance(second))
        node = graph.apply(
            "*", graph.named(name, Constant(value, meaning)), graph.apply("sqrt", product)
        )
        return graph.titled(node, title, f"spatial covariance of {first} and {second}")

    def _curvature(self, process: Process, pair: Pair) -> int:
        graph = self.graph
        curvature = self._call(process, {}, *pair)
        if graph.constant(curvature) == 0:
            return curvature
        half = graph.apply("/", curvature, graph.number(1 + (pair[0] == pair[1])))
        node = graph.apply("0*", self._covariance(process, *pair), half)
        name = Term(process.name, pair).name
        return graph.titled(node, name, f"the term {name}")

    def _average(self, process: Process, groups: Groups) -> int:
        graph = self.graph
        names = [name for group in groups for name in group]
        if not names:
            return graph.titled(
                self._call(process, {}), process.name, f"{process.name}, at the means"
            )
        average = Average(self.closed, process, groups)
        size, rule = self._choose(average)
        if average.placings is None:
            points, weights = self._moved_rule(average, size, rule.weights.shape[-1], names)
        else:
            number = self._number_of(rule)
            weights = graph.named(f"weight {number}", Constant(rule.weights, "weights", number))
            points = {name: self._points(average, rule, name, number) for name in names}
        node = graph.add("average", self._call(process, points), weights)
        apart = ", taken to be independent" if len(groups) > 1 else ""
        meaning = f"{process.name}, averaged over the patches' {' and '.join(names)}{apart}"
        return graph.titled(node, f"average {process.name}", meaning)

    def _number_of(self, rule: Rule) -> int:
        """Let processes that have the same rule share it."""
        for number, old in enumerate(self._rules, 1):
            pairs = [(old.points.get(name, np.empty(0)), own) for name, own in rule.points.items()]
            if all(np.array_equal(*pair) for pair in [(old.weights, rule.weights), *pairs]):
                return number
        self._rules.append(rule)
        return len(self._rules)

    def _points(self, average: Average, rule: Rule, name: str, number: int) -> int:
        graph = self.graph
        placing = (average.placings or {}).get(name)
        key = f"points {name} {number}"
        if placing is None:
            return graph.named(key, Constant(rule.points[name], f"values of {name}", number))
        values = average.fixed_points(name, placing, rule)
        point = graph.named(key, Constant(values, f"values of {name}, {placing.meaning}", number))
        nodes = {"mean": self._mean(name), "variance": self._variance(name), "point": point}
        node = graph.include(parse_formula(placing.formula), nodes)
        return graph.titled(node, f"patch {name}", f"{name} in each kind of patch")

    def _moved_rule(
        self, average: Average, size: int, point_count: int, names: Sequence[str]
    ) -> tuple[dict[str, int], int]:
        """Where the distribution changes its shape with the mean, make its rule at every call."""

        def rule_at(*means: Any) -> Any:
            plain = (mean[..., 0] if np.ndim(mean) else mean for mean in means)
            return average.rule_at(dict(zip(average.moving, plain, strict=True)), size)

        graph = self.graph
        reason = (
            f"the distribution of {' and '.join(average.moving)} changes its shape as the mean "
            "moves, so no fixed rule gives its average"
        )
        rule = graph.add(
            Code(rule_at, reason, points=point_count), *map(self._mean, average.moving)
        )
        points = {name: graph.add(Code(partial(_points_of, name), reason), rule) for name in names}
        return points, graph.add(Code(lambda found: found.weights, reason), rule)

    def _measured(self, process: Process, pair: Pair, at: int) -> int:
        """The interaction is a multiple of f(x)·y, and so the term is that of the covariance."""
        graph = self.graph
        variation = self.closed.variation
        means = self.closed.means
        one: Measurement = variation.measured[at]
        title = Term(process.name, pair).name
        observed = one.term(process, variation, pair, means)
        if isinstance(one, MeasuredCovariance) and self._formulas[id(process)] is not None:
            function = parse_formula(one.function)
            (x,) = set(pair) - {one.partner}
            with np.errstate(all="ignore"):
                multiple = process.derivative(means, *pair) / function.derivative(x)(means)
            if np.allclose(multiple * one.value, np.asarray(observed), 1e-6, 0):
                meaning = f"measured Cov({one.function}, {one.partner})"
                value = graph.named(f"measured {at + 1}", Constant(one.value, meaning))
                node = graph.apply("*", self._multiple(process, pair, x, function), value)
                return graph.titled(node, title, f"the term {title}, as measured")

        names = list(dict.fromkeys([*process.inputs, *parse_formula(one.function).names]))

        def term(*values: Any) -> Any:
            plain = [value[..., 0] if np.ndim(value) else value for value in values]
            found = one.term(process, variation, pair, dict(zip(names, plain, strict=True)))
            found = np.asarray(np.nan if found is None else found)
            return found[..., None] if found.ndim else found

        code = Code(term, f"{title} is measured in Python", is_users_code=True)
        return graph.add(code, *map(self._mean, names))

    def _multiple(self, process: Process, pair: Pair, x: str, function: Any) -> int:
        """It is the same at any x and y, so take it at the observed ones."""
        graph = self.graph
        means = self.closed.means
        generator = np.random.default_rng(0)
        slope = function.derivative(x)
        nearby = ({k: v * generator.uniform(0.9, 1) for k, v in means.items()} for _ in range(2))
        first, second = (process.derivative(at, *pair) / slope(at) for at in nearby)
        if np.allclose([*np.ravel(first), *np.ravel(second)], first.flat[0], 1e-12, 0):
            return graph.number(float(f"{first.flat[0]:.12g}"))
        at = {
            name: graph.named(
                f"observed_mean {name}", Constant(means[name], f"observed mean for {name}")
            )
            for name in pair
        }
        others = {name: self._mean(name) for name in function.names}
        return graph.apply("/", self._call(process, at, *pair), graph.include(slope, others | at))


def _points_of(name: str, rule: Any) -> Any:
    return rule.points[name]

"""What a generated study is, apart from how it is written down."""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pandas as pd

from audit.formulas import Formula, Values, bound, covers, letters_in
from audit.reference import Law, NoAnswerError, Variation


@dataclass(frozen=True)
class Key:
    """A number, or a table of them along its letters, for a parameter or a moment.

    Attributes:
        kind: ``parameter``, ``fixed`` (in the fit), ``mean``, ``variance`` or ``covariance``.
        patterns: The name with its subscripts, or the two names of a covariance.
        is_bare: Whether it is written without its letters, where that is allowed.
    """

    kind: str
    patterns: tuple
    value: object = None
    se: float | None = None
    is_bare: bool = False

    @property
    def letters(self):
        subscripts = (subscript for pattern in self.patterns for subscript in pattern[1:])
        return list(dict.fromkeys(s for s in subscripts if isinstance(s, str)))

    def elements(self, count):
        """Give each element, or pair of them, that the key covers, with its value."""
        for labels in product(range(count), repeat=len(self.letters)):
            binding = dict(zip(self.letters, labels, strict=True))
            target = tuple(sorted(bound(pattern, binding) for pattern in self.patterns))
            if len(set(target)) == len(target):
                yield target, self.value[labels] if np.ndim(self.value) else self.value


@dataclass(frozen=True)
class Fit:
    """The lone process is fitted to the column ``response`` of ``table``.

    Attributes:
        truth: The values of the free parameters that the table was simulated from.
    """

    table: pd.DataFrame
    error: str
    truth: dict


@dataclass(frozen=True)
class Design:
    """A study's structure and numbers.

    Attributes:
        labels: How many the index has, or 0 if there is none.
        state: The input that the model advances. If it has a letter, each label has an output.
        inputs: The family of each varying input's base: ``rows`` if it is a column of ``table``.
        levels: The shares in which two spatial levels split each variance, if they do.
        curve: The input whose mean moves, and the two ends of its range.
        traits: What is particular about it, for the report.
    """

    processes: dict
    derived: dict = field(default_factory=dict)
    labels: int = 0
    state: tuple | None = None
    inputs: dict = field(default_factory=dict)
    keys: tuple = ()
    levels: tuple | None = None
    table: pd.DataFrame | None = None
    fit: Fit | None = None
    groups: tuple = ()
    sweep: tuple = ()  # Each is a key and its values.
    curve: tuple | None = None
    intervals: int = 0
    traits: frozenset = frozenset()

    def at(self, position):
        """Give the same study with one value of its sweep in place."""
        swept = [
            replace(key, value=values[place])
            for (key, values), place in zip(self.sweep, position, strict=True)
        ]
        replaced = {(key.kind, key.patterns) for key in swept}
        kept = [key for key in self.keys if (key.kind, key.patterns) not in replaced]
        has_errors = self.fit or any(key.se for key in kept)
        intervals = self.intervals if has_errors else 0
        return replace(self, keys=(*kept, *swept), sweep=(), intervals=intervals)

    def of_group(self, group):
        """Give the same study on one group's rows."""
        fit = self.fit and replace(self.fit, table=_rows_of(self.fit.table, group))
        return replace(self, table=_rows_of(self.table, group), fit=fit, groups=())

    def numbers(self, kind):
        """Give each element the value of the key with the fewest letters that covers it."""
        claims = {}
        for key in (key for key in self.keys if key.kind == kind):
            for target, value in key.elements(self.labels):
                claims.setdefault(target, []).append((len(key.letters), value))
        numbers = {}
        for target, rivals in claims.items():
            fewest = min(letters for letters, _ in rivals)
            values = {value for letters, value in rivals if letters == fewest}
            if len(values) > 1:
                raise NoAnswerError("both cover")
            numbers[target if kind == "covariance" else target[0]] = values.pop()
        return numbers

    def parameters(self):
        return self.numbers("parameter") | self.numbers("fixed")

    def variation(self, parameters):
        def worked_out(kind):
            return {
                target: value.value(parameters, {}) if isinstance(value, Formula) else value
                for target, value in self.numbers(kind).items()
            }

        variances = worked_out("variance")
        if min(variances.values(), default=0) < 0:
            raise NoAnswerError("variance")
        laws = {
            element: Law(self.inputs[element[0]], mean, variances.get(element, mean))
            for element, mean in worked_out("mean").items()
        }
        covariances = {frozenset(pair): value for pair, value in worked_out("covariance").items()}
        for (first, second), value in covariances.items():
            if value**2 > laws[first].variance * laws[second].variance:
                raise NoAnswerError("correlation")
        if self.table is None:
            return Variation(laws, covariances)
        rows = {(base,): self.table[base].to_numpy() for base in self.inputs if base in self.table}
        weights = np.asarray(self.table.get("weight", np.ones(len(self.table))))
        return Variation(laws, covariances, rows, weights)

    @property
    def outputs(self):
        """The binding of letters for each output."""
        if self.state and letters_in(self.state):
            return [{"i": label} for label in range(self.labels)]
        return [{}]

    def function(self, process, binding):
        """Give one process of one output as a plain function of values by element."""
        return lambda values: self.processes[process].value(Values(values, self.derived), binding)

    def derived_elements(self):
        """Give each element of the derived quantities, with its formula and binding."""
        for base in dict.fromkeys(pattern[0] for pattern in self.derived):
            patterns = [pattern for pattern in self.derived if pattern[0] == base]
            for labels in product(range(self.labels), repeat=len(patterns[0]) - 1):
                element = (base, *labels)
                pattern = min((p for p in patterns if covers(p, element)), key=letters_in)
                yield element, self.derived[pattern], dict(zip(pattern[1:], labels, strict=True))


def _rows_of(table, group):
    return table[table.group == group] if table is not None and "group" in table else table

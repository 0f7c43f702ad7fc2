"""Several formulas as one program, for loops that evaluate them very often on few values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from stt_core.interfaces.local_model import Process
from stt_core.models.expression import (
    OPERATIONS,
    Expression,
    ExpressionBuilder,
    Node,
    operand_pair,
    operands_of,
)
from stt_core.models.formula import expression_of
from stt_core.quantities import Array, Values

Step: TypeAlias = tuple[int, Callable[..., Any], int, int | None]
"""A node's position, its function, and the positions of its first and any second operand. It is a
plain tuple because those are the quickest to unpack."""


@attrs.frozen(eq=False)
class FormulaBundle:
    """Several formulas that are evaluated together, while only some of their inputs change.

    A part that the formulas have in common is worked out once for them all. A part that does not
    depend on the changing inputs is worked out once for all the calls. Make a bundle with ``of`` or
    ``of_processes``, and then call ``given``.

    Attributes:
        nodes: The numbers, names and operations of all the formulas, in order of evaluation.
        roots: The position of each output among the nodes.
        changing: The positions of the inputs that are new at each call.
        once: The steps that do not depend on those inputs.
        each_time: The steps that do depend on them.
    """

    nodes: Sequence[Node]
    roots: Sequence[int]
    changing: Sequence[int]
    once: Sequence[Step]
    each_time: Sequence[Step]

    @classmethod
    def of_processes(
        cls,
        derived: Sequence[Process],
        outputs: Iterable[Sequence[Process]],
        changing: Sequence[str],
    ) -> FormulaBundle | None:
        """Bundle a model's processes, if all of them are formulas.

        Args:
            derived: The processes that give the derived quantities, in order.
            outputs: For each output, the processes that add up to it.
            changing: The names of the inputs that are new at each call.

        Returns:
            The bundle, or ``None`` if any process is not a formula.
        """
        derived_expressions = {}
        for process in derived:
            expression = expression_of(process)
            if expression is None:
                return None
            derived_expressions[process.name] = expression

        terms_by_output = []
        for processes in outputs:
            terms = []
            for process in processes:
                expression = expression_of(process)
                if expression is None:
                    return None
                terms.append(expression)
            terms_by_output.append(terms)
        return cls.of(derived_expressions, terms_by_output, changing)

    @classmethod
    def of(
        cls,
        derived: Mapping[str, Expression],
        outputs: Sequence[Sequence[Expression]],
        changing: Sequence[str],
    ) -> FormulaBundle:
        """Bundle parsed formulas.

        Args:
            derived: The derived quantities by name. Each may use those before it.
            outputs: For each output, the terms that add up to it. An output with none is 0.
            changing: The names of the inputs that are new at each call.

        Returns:
            The bundle.
        """
        builder = ExpressionBuilder()
        changing_positions = [builder.add("name", name) for name in changing]
        derived_positions: dict[str, int] = {}
        for name, expression in derived.items():
            derived_positions[name] = builder.include(expression, derived_positions)
        roots = [_include_sum(builder, terms, derived_positions) for terms in outputs]
        once, each_time = _fixed_and_changing_steps(builder.nodes, changing_positions)
        return cls(builder.nodes, roots, changing_positions, once, each_time)

    def given(self, values: Values) -> Callable[[Sequence[Any]], list[Array]]:
        """Fix the inputs that do not change, and work out all that depends on them alone.

        Args:
            values: The values of those inputs, by name.

        Returns:
            A function that takes the values of the changing inputs, in their order, and returns a
            list of the outputs.
        """
        node_values: list[Any] = [None] * len(self.nodes)
        for position, (kind, content, *_) in enumerate(self.nodes):
            if kind == "number":
                node_values[position] = np.asarray(content, float)
            elif kind == "name" and position not in self.changing:
                node_values[position] = np.asarray(values[content], float)
        _run_steps(self.once, node_values)

        def outputs(inputs: Sequence[Any]) -> list[Array]:
            for position, value in zip(self.changing, inputs, strict=True):
                node_values[position] = value
            _run_steps(self.each_time, node_values)
            return [node_values[root] for root in self.roots]

        return outputs


def _include_sum(
    builder: ExpressionBuilder, terms: Sequence[Expression], derived_positions: Mapping[str, int]
) -> int:
    """Store some terms and their sum, and return the position of the sum."""
    if not terms:
        return builder.number(0)
    term_positions = [builder.include(term, derived_positions) for term in terms]
    total = term_positions[0]
    for term_position in term_positions[1:]:
        total = builder.apply("+", total, term_position)
    return total


def _fixed_and_changing_steps(
    nodes: Sequence[Node], changing_inputs: Iterable[int]
) -> tuple[list[Step], list[Step]]:
    """Return the steps that do not depend on the changing inputs, and the steps that do."""
    changing_nodes = set(changing_inputs)
    fixed_steps: list[Step] = []
    changing_steps: list[Step] = []
    for position, node in enumerate(nodes):
        operands = operands_of(node)
        if not operands:
            continue
        first, second = operand_pair(node)
        step = (position, OPERATIONS[node[0]], first, second)
        if changing_nodes.isdisjoint(operands):
            fixed_steps.append(step)
        else:
            changing_steps.append(step)
            changing_nodes.add(position)
    return fixed_steps, changing_steps


@np.errstate(all="ignore")
def _run_steps(steps: Sequence[Step], node_values: list[Any]) -> None:
    """Carry out each step in turn, and store its value in ``node_values``."""
    for position, function, first, second in steps:
        if second is None:
            node_values[position] = function(node_values[first])
        else:
            node_values[position] = function(node_values[first], node_values[second])

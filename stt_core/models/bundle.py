"""Several formulas as one program, for loops that evaluate them very often on few values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from stt_core.interfaces.local_model import Process
from stt_core.models.expression import OPERATIONS, Expression, ExpressionBuilder, Node, operands_of
from stt_core.models.formula import expression_of
from stt_core.quantities import Array, Values

Step = tuple[int, Callable[..., Any], int, int | None]


@attrs.frozen(eq=False)
class FormulaBundle:
    """The formulas share their common parts, and what does not change is worked out only once.

    Attributes:
        roots: The position of each output among the nodes.
        changing: The positions of the inputs that are new at each call.
        once: The steps that those inputs do not reach.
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
        """Do as ``of`` does for processes, if every one of them is a formula."""
        named: Any = {process.name: expression_of(process) for process in derived}
        sums: Any = [list(map(expression_of, processes)) for processes in outputs]
        if all(named.values()) and all(map(all, sums)):
            return cls.of(named, sums, changing)
        return None

    @classmethod
    def of(
        cls,
        derived: Mapping[str, Expression],
        outputs: Sequence[Sequence[Expression]],
        changing: Sequence[str],
    ) -> FormulaBundle:
        """Join the derived quantities, in their order, and the terms that add up to each output."""
        build = ExpressionBuilder()
        known = dict[str, int]()
        inputs = [build.add("name", name) for name in changing]

        for name, expression in derived.items():
            known[name] = build.include(expression, known)
        roots = []
        for terms in outputs:
            total, *others = [build.include(one, known) for one in terms] or [build.number(0)]
            for term in others:
                total = build.apply("+", total, term)
            roots.append(total)
        reached = set(inputs)
        once = list[Step]()
        each_time = list[Step]()
        for at, node in enumerate(build.nodes):
            operands = operands_of(node)
            if operands:
                step = at, OPERATIONS[node[0]], node[1], node[2] if len(node) > 2 else None
                if reached.isdisjoint(operands):
                    once.append(step)
                else:
                    each_time.append(step)
                    reached.add(at)
        return cls(build.nodes, roots, inputs, once, each_time)

    def given(self, values: Values) -> Callable[[Sequence[Any]], list[Array]]:
        """Fix the other inputs, and give the outputs as a function of those that change."""
        slots: list[Any] = [None] * len(self.nodes)
        for at, (kind, content, *_) in enumerate(self.nodes):
            if kind == "number" or (kind == "name" and at not in self.changing):
                slots[at] = np.asarray(content if kind == "number" else values[content], float)
        _run(self.once, slots)

        def outputs(inputs: Sequence[Any]) -> list[Array]:
            for at, value in zip(self.changing, inputs, strict=True):
                slots[at] = value
            _run(self.each_time, slots)
            return [slots[at] for at in self.roots]

        return outputs


@np.errstate(all="ignore")
def _run(steps: Sequence[Step], slots: list[Any]) -> None:
    for at, operation, first, second in steps:
        if second is None:
            slots[at] = operation(slots[first])
        else:
            slots[at] = operation(slots[first], slots[second])

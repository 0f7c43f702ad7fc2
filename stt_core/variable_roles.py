"""What each variable of a result is: an answer, or the error, interval or draws of another.

A variable that describes another is called its companion. A companion has the attributes ``role``
and ``of``, which go with it into sweeps, groups and files. Its name alone decides nothing, because
a variable called ``return_interval`` may well be an answer.
"""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

import xarray as xr

from stt_core.errors import InputError

Kind: TypeAlias = Literal[
    "answer", "error", "interval", "draws", "share", "difference", "candidates", "candidate draws"
]

# Where a name fits two roles, as candidate_X_interval does, the role listed first applies.
_NAME_PATTERNS: dict[Kind, str] = {
    "candidate draws": "candidate_{}_draws",
    "error": "{}_error",
    "interval": "{}_interval",
    "draws": "{}_draws",
    "share": "{}_share",
    "difference": "{}_difference",
    "candidates": "candidate_{}",
}


class VariableRole(NamedTuple):
    """What a variable of a result is.

    Attributes:
        kind: ``answer``, or a kind of companion such as ``interval``.
        of: The name of the variable that a companion describes. It is empty for an answer.
    """

    kind: Kind = "answer"
    of: str = ""

    @property
    def name(self) -> str:
        """The name of the companion that has this role, such as ``density_interval``."""
        return _NAME_PATTERNS[self.kind].format(self.of)


def role_of(variable: xr.DataArray) -> VariableRole:
    """Read the role that is recorded on a variable of a result.

    Args:
        variable: The variable, under the name that it has in the result.

    Returns:
        Its role. A variable with no recorded role is an answer.
    """
    return _recorded_role(str(variable.name), variable.variable)


def _recorded_role(name: str, variable: xr.Variable) -> VariableRole:
    kind = variable.attrs.get("role")
    if kind not in _NAME_PATTERNS:
        return VariableRole("answer")
    role = VariableRole(kind, variable.attrs.get("of", ""))
    if role.name != name:
        # xarray copies attributes to whatever is computed from a companion. That is a new answer.
        return VariableRole("answer")
    return role


def answers_in(result: xr.Dataset) -> list[str]:
    """List the answers in a result.

    Args:
        result: Any result.

    Returns:
        The names of its variables, apart from those that only describe another.
    """
    return [str(name) for name in result.data_vars if role_of(result[name]).kind == "answer"]


def companion(result: xr.Dataset, name: str, kind: Kind) -> xr.DataArray | None:
    """Find the error, the interval or another companion of a variable.

    Args:
        result: Any result.
        name: The name of the variable.
        kind: The kind of companion, such as ``interval``.

    Returns:
        The companion, or ``None`` if the variable has none of that kind.
    """
    role = VariableRole(kind, name)
    if role.name in result.data_vars and role_of(result[role.name]) == role:
        return result[role.name]
    return None


def require_free_name(result: xr.Dataset, role: VariableRole) -> None:
    """Raise InputError if something else has the name that a companion in this role would need."""
    if role.name in result.variables and role_of(result[role.name]) != role:
        raise InputError(
            f"The {role.kind} of {role.of} would be called {role.name}, and the result already has "
            "something else of that name. Rename one of the two."
        )


def with_companion(
    result: xr.Dataset, role: VariableRole, values: xr.Variable | xr.DataArray
) -> xr.Dataset:
    """Return the result with a companion added, in place of any that already had this role."""
    require_free_name(result, role)
    return result.assign({role.name: _marked_with_role(values, role)})


def _marked_with_role(
    values: xr.Variable | xr.DataArray, role: VariableRole
) -> xr.Variable | xr.DataArray:
    """Return a shallow copy of a variable, whose attributes record a role."""
    marked = values.copy(deep=False)
    marked.attrs = {**values.attrs, "role": role.kind, "of": role.of}
    return marked


def with_roles(dataset: xr.Dataset) -> xr.Dataset:
    """Record the roles in a dataset that was put together by hand, or by an earlier release.

    This is the only place where a role is inferred from a name. ``X_interval`` is an interval if
    the dataset also has an ``X``, to which it adds the dimension ``bound``. The other documented
    names have similar rules.

    Args:
        dataset: Variables whose roles may not have been recorded.

    Returns:
        The dataset, with ``role`` and ``of`` among the attributes of each companion.
    """
    variables = {str(name): dataset.variables[name] for name in dataset.data_vars}
    has_intervals = "bound" in dataset.dims
    companions = {}
    for kind in _NAME_PATTERNS:
        for name, answer in variables.items():
            role = VariableRole(kind, name)
            variable = variables.get(role.name)
            if variable is None or role.name in companions:
                continue
            if _recorded_role(role.name, variable).kind != "answer":
                continue
            if _has_form_of_companion(variable, answer, kind, has_intervals):
                companions[role.name] = _marked_with_role(variable, role)
    if companions:
        return dataset.assign(companions)
    return dataset


def _has_form_of_companion(
    variable: xr.Variable, answer: xr.Variable, kind: Kind, has_intervals: bool
) -> bool:
    """Say whether a variable has the dimensions and type of this kind of companion of an answer."""
    added_dims = set(variable.dims) - set(answer.dims)
    if kind == "error":
        are_numbers = variable.dtype.kind in "fiu" and answer.dtype.kind in "fiu"
        return are_numbers and not added_dims
    if kind == "share":
        return not added_dims and answer.dtype == bool and has_intervals
    if kind == "difference":
        other_group_dims = {f"other_{dim}" for dim in answer.dims}
        return bool(added_dims) and added_dims <= other_group_dims
    if kind == "interval":
        return "bound" in added_dims
    if kind == "draws":
        return added_dims == {"draw"}
    if kind == "candidates":
        return added_dims == {"candidate"}
    return added_dims == {"candidate", "draw"}

"""What each variable of a result is: an answer, or the error, interval or draws of another.

A variable that is no answer says so in its attributes ``role`` and ``of``, which go with it into
sweeps, groups and files. A name alone says nothing: ``return_interval`` may well be an answer.
"""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

import xarray as xr

from stt_core.errors import InputError

Kind: TypeAlias = Literal[
    "answer", "error", "interval", "draws", "share", "difference", "candidates", "candidate draws"
]

# Where a name fits two roles, as candidate_X_interval does, the earlier one holds.
_NAMES: dict[Kind, str] = {
    "candidate draws": "candidate_{}_draws",
    "error": "{}_error",
    "interval": "{}_interval",
    "draws": "{}_draws",
    "share": "{}_share",
    "difference": "{}_difference",
    "candidates": "candidate_{}",
}


class VariableRole(NamedTuple):
    """What a variable is, and which other variable it describes. An answer describes none."""

    kind: Kind = "answer"
    of: str = ""

    @property
    def name(self) -> str:
        """What the variable that has this role is called."""
        return _NAMES[self.kind].format(self.of)


def role_of(variable: xr.DataArray) -> VariableRole:
    """Read the role that is recorded on a variable of a result."""
    return _recorded_role(str(variable.name), variable.variable)


def _recorded_role(name: str, variable: xr.Variable) -> VariableRole:
    kind = variable.attrs.get("role")
    if kind not in _NAMES:
        return VariableRole()
    role = VariableRole(kind, variable.attrs.get("of", ""))
    # xarray copies attributes to whatever is worked out from a variable, but the role stays behind.
    return role if role.name == name else VariableRole()


def answers_in(result: xr.Dataset) -> list[str]:
    """List a result's variables, less those that only describe another."""
    return [str(name) for name in result.data_vars if role_of(result[name]).kind == "answer"]


def companion(result: xr.Dataset, name: str, kind: Kind) -> xr.DataArray | None:
    """Return the error, interval or other companion of the variable ``name``, if it has one."""
    role = VariableRole(kind, name)
    if role.name in result.data_vars and role_of(result[role.name]) == role:
        return result[role.name]
    return None


def require_free_name(result: xr.Dataset, role: VariableRole) -> None:
    """Raise InputError if an answer has the name that a variable in this role would need."""
    if role.name in result.variables and role_of(result[role.name]) != role:
        raise InputError(
            f"The {role.kind} of {role.of} would be called {role.name}, and the result already has "
            "something else of that name. Rename one of the two."
        )


def with_companion(
    result: xr.Dataset, role: VariableRole, values: xr.Variable | xr.DataArray
) -> xr.Dataset:
    """Add a variable in this role, in the place of any that had it."""
    require_free_name(result, role)
    labelled = values.copy(deep=False)
    labelled.attrs = {**values.attrs, "role": role.kind, "of": role.of}
    return result.assign({role.name: labelled})


def with_roles(dataset: xr.Dataset) -> xr.Dataset:
    """Record the roles in a dataset that was put together by hand, or by an earlier release.

    This is the one place where names are read. ``X_interval`` is an interval if it lies beside an
    ``X`` and adds the dimension ``bound``; and likewise for the other documented names.
    """
    variables = {str(name): dataset.variables[name] for name in dataset.data_vars}
    has_intervals = "bound" in dataset.dims
    labelled = {}
    for kind in _NAMES:
        for name, answer in variables.items():
            role = VariableRole(kind, name)
            variable = variables.get(role.name)
            if variable is None or role.name in labelled:
                continue
            if _recorded_role(role.name, variable).kind != "answer":
                continue
            if _can_describe(variable, answer, kind, has_intervals):
                labelled[role.name] = variable.copy(deep=False)
                labelled[role.name].attrs = {**variable.attrs, "role": kind, "of": name}
    if labelled:
        return dataset.assign(labelled)
    return dataset


def _can_describe(
    variable: xr.Variable, answer: xr.Variable, kind: Kind, has_intervals: bool
) -> bool:
    """Say whether a variable has the form that this kind of companion of ``answer`` has."""
    added = set(variable.dims) - set(answer.dims)
    if kind == "error":
        return not added and {variable.dtype.kind, answer.dtype.kind} <= set("fiu")
    if kind == "share":
        return not added and answer.dtype == bool and has_intervals
    if kind == "difference":
        return bool(added) and added <= {f"other_{dim}" for dim in answer.dims}
    if kind == "interval":
        return "bound" in added
    if kind == "draws":
        return added == {"draw"}
    if kind == "candidates":
        return added == {"candidate"}
    return added == {"candidate", "draw"}

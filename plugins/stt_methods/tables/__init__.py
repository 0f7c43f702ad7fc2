"""Tables as people save them: reading, reshaping, checking, and proposing a study for one."""

from collections.abc import Mapping
from typing import Any

from stt_registry.hooks import hookimpl


@hookimpl
def stt_readers() -> Mapping[str, Any]:
    from stt_methods.tables.reader import read_table

    return dict.fromkeys((".csv", ".tsv", ".xlsx", ".xls"), read_table)


@hookimpl
def stt_table_checks() -> Mapping[str, Any]:
    from stt_methods.tables.inspection.checks import FieldTableChecks

    return {"field-tables": FieldTableChecks()}


@hookimpl
def stt_keys() -> Mapping[str, Any]:
    from stt_methods.tables.keys import ReadingKeys

    return {"reading": ReadingKeys}


@hookimpl
def stt_commands() -> Mapping[str, Any]:
    from stt_methods.tables.command import command

    return {"init": command}

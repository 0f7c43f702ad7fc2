"""Reading and writing files."""

from typing import TYPE_CHECKING

from stt_core.lazy import on_first_use

if TYPE_CHECKING:
    from stt_registry.earlier_results import migrate_result
    from stt_registry.files import decode_text, read_bytes, read_file, require_file
    from stt_registry.folders import write_all
    from stt_registry.storage import decode_times
    from stt_registry.toml_files import read_toml
else:
    __getattr__ = on_first_use(globals())

__all__ = [
    "decode_text",
    "decode_times",
    "migrate_result",
    "read_bytes",
    "read_file",
    "read_toml",
    "require_file",
    "write_all",
]

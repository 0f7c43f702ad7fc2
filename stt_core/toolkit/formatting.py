"""Numbers, settings, references and progress, as the user sees them."""

from stt_core.columns.lookup import format_rows
from stt_core.errors import require_known, unknown_name
from stt_core.numerics.progress import progress_bar, progress_shown
from stt_core.quantities import decimals_for, format_number, format_rounded
from stt_core.references import bibliography, cited_in
from stt_core.routes import format_setting, format_toml

__all__ = [
    "bibliography",
    "cited_in",
    "decimals_for",
    "format_number",
    "format_rounded",
    "format_rows",
    "format_setting",
    "format_toml",
    "progress_bar",
    "progress_shown",
    "require_known",
    "unknown_name",
]

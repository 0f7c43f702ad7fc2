"""The bundled systems: one subpackage each, found through its own entry point."""

STT_HOOKS = ("stt_systems", "stt_estimators")
"""All the hooks that the systems have. None of them is imported in a search for any other."""

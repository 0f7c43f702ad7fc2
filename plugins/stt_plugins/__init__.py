"""The bundled systems: one subpackage each, found through its own entry point."""

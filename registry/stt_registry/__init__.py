"""Everything that goes by name."""

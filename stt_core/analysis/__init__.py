"""From data to terms with intervals."""

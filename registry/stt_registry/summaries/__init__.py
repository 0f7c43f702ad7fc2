"""A result in words and tables, for the terminal, the report and CSV alike."""

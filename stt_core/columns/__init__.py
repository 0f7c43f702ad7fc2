"""From a table's columns to plain arrays. Guesses about what the columns hold are a plugin's."""

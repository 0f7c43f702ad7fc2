"""A table's columns as plain arrays, and what must be said about them."""

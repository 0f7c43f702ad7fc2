"""A first study file, proposed from a table: what each column is, and so what the design is."""

"""Local models, from formula text or from NumPy functions."""

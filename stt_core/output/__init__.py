"""Results out: summaries, netCDF, CSV, JSON and the report."""

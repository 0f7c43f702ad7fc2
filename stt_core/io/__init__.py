"""Tables in; netCDF, CSV, JSON, figures and reports out."""

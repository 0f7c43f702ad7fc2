"""The decomposition of rasters, by block or by zone."""

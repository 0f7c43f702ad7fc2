"""The patch simulator: landscapes, dispersal, years, and the one engine that steps them."""

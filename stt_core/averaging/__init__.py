"""Regional averages, term by term."""

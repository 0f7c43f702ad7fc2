"""Regional dynamics: closures, trajectories and equilibria."""

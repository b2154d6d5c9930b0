"""Find the minimum: coordinates for the optimiser, the optimisers, and the walk through the phases."""

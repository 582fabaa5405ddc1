"""The one planner in JAX, for a table of probabilities or a store of samples."""

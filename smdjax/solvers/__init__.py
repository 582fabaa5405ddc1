"""The package's own solvers, one a file."""

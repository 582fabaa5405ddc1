"""First-order methods for box-simplex games."""

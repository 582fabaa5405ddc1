"""Bounds on a policy's loss from samples alone, and stopping on them."""

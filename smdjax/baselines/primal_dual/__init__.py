"""Primal-dual methods that draw one pair at a time."""

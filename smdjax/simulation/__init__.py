"""Estimating a policy's value by following it."""

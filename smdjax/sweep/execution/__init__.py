"""Cutting a sweep into batches, and advancing them on threads or a cluster."""

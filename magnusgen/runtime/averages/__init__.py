"""Means over paths that are not kept."""

"""Brownian paths."""

"""Sweeps and gradients: many plain equations on one noise."""

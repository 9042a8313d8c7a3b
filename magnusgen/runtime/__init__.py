"""Equations, noise, stepping and kernel launch. Nothing here imports SymPy."""

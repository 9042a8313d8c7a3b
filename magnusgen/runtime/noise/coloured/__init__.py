"""Coloured noise: stationary Gaussian processes as the values of parameters, drawn stepwise from their exact law."""

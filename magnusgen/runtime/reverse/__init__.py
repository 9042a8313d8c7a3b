"""Reverse mode: one backward pass in the matrices of each step, and the chain rule from those to the parameters."""

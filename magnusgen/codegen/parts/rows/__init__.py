"""The kernel for larger dense matrices, whose vectors hold neighbouring entries of one path's rows."""

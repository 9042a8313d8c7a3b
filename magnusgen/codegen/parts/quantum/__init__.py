"""The kernel for continuously measured quantum systems."""

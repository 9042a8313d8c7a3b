"""Continuously measured quantum systems: the linear equation in the record, run with the record's physical law."""

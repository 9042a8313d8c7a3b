"""One step on a block of paths."""

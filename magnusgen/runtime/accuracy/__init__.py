"""From `tol` to a method and its steps."""

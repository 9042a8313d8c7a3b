"""The expansion in exact arithmetic, and its display in SymPy."""

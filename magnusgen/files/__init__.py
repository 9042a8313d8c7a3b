"""Problem files, and the tables and formulas in them."""

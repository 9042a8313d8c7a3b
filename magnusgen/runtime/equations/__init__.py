"""What users state, and its values."""

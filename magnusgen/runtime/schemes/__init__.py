"""What a step is, as mathematics."""

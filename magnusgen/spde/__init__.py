"""From differential operators to sparse equations."""

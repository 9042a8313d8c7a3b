"""Small things that know nothing of SDEs."""

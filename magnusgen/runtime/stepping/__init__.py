"""Running steps over paths and time."""

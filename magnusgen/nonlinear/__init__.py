"""Equations whose coefficients read the state: their vector fields, their steps, and their study."""

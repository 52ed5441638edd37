"""Checks of the assumptions that a converged fit can silently violate."""

"""Labelled results. This is the one part of the package that knows ArviZ."""

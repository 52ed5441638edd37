"""Numerical methods on arrays. A leading axis always runs over replicate data sets."""

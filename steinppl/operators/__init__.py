"""The estimator of the paper. `estimator.solve` shows all of it, from pilot to test."""

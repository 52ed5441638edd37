"""The Newton solver, the dual of the paper, and the covariance of an estimate."""

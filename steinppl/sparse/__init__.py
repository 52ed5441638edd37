"""Choose which entries of some parameters are zero.

`entries` says which entries may be, and makes the model in which some are. `expansion` expands the
long steps' loss to second order, `lasso` follows an L1 path on that expansion, and `selecting`
repeats the two, from the fit in `start`, until the choice stays put. `unknown` finds the zeros that
only mean that the data are silent, and `symmetric` is the support of what is kept of a positive
definite matrix.
"""

"""Models and data that are generated from a seed, each with an answer found without steinppl.

`families` has the kinds of coordinate, `cases` joins them in a chain and writes that as a user
would, and `exact` finds the likelihood's maximum by quadrature along the chain.
"""

"""Rows with values that are missing at random.

A row's gaps, given the rest of it, have a density in proportion to p̄, which needs no normaliser.
`completions` sums over the gaps or draws them by the `chains`, and `rounds` solves the equations on
those completions. `overlap` finds what the pattern of gaps alone leaves unknown.
"""

"""The model's distribution of a row's gaps, given the rest of the row.

It is proportional to p̄, so it needs no normaliser. `completions` sums over the gaps where they
have few values, and otherwise draws them by the Markov chains of `chains`. `overlap` finds what
the pattern of gaps alone leaves unknown.
"""

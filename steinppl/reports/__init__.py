"""From a saved fit to the numbers that a reader wants: expectations, effects, tests and residuals.

`quantity` says what is to be averaged, `rules` gives each row's distribution as weighted values,
`expectations` adds those up, and `uncertainty` carries the fit's errors over to the answer.
"""

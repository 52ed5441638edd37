"""The estimating equations of each estimator, behind the interface `estimate.driver.Operator`.

`given` is the paper's estimator, and `default` makes features that are as near to the score as can
be. `score_matching`, `ksd` and `nce` are their rivals, and the true score is in `likelihood`.
"""

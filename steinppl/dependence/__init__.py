"""Standard errors and tests for rows that come in clusters, or in time order.

The model still describes each row's own distribution, so the estimating equations Σu = 0 stand.
Only the variance of that sum changes.
"""

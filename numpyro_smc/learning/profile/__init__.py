"""The profile log-likelihood of one parameter, and the confidence interval that it gives.

Start with `estimator`. `grid` checks the user's values, `points` maximises over the other parameters at
each value, `spacing` says where more values are needed, and `curve` finds the interval for `result`.
"""

"""Point estimates of the parameters.

Start with `em`. `learner` runs any estimator, `problem` makes the parameters one vector, `starts` finds
where to begin, `estep/` holds the E-steps, and `profile/` gives confidence intervals.
"""

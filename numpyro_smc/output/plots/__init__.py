"""Pictures, drawn with matplotlib, which is imported only when one is wanted.

`states`, `densities` and `ess` are for filters and smoothers, and the first also for the `draws` of a chain
or a prediction. `residuals` is for checking a fit, `parameters` for `SMC2`, and `tracks` for many targets.
"""

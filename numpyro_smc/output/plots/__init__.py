"""Pictures, drawn with matplotlib, which is imported only when one is wanted.

`states` is for filters and smoothers, `parameters` for `SMC2`, and `tracks` for many targets.
"""

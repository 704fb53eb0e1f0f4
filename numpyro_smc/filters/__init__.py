"""The filters, and what they offer the layers above.

Start with `algorithm.Algorithm`, the immutable object that says how to filter, and `marginals.Filtered`,
which is what it computes. Users meet them as `handler.Filter`, which joins an algorithm to a model, and as
`result.Result`. The families of algorithms are in `particle/`, `kalman/`, `discrete/`, `twisted/` and
`online/`, and `series` runs any of them on independent series.
"""

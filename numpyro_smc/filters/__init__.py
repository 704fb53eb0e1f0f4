"""The filters, which are effect handlers, and what they offer the layers above.

Start with `handler.Filter` and `result.Result`, the two protocols, and `engine.Algorithm`, the part of a filter
that runs inside compiled code. `scan` adds `run`, `resume` and use as a model. The families are in
`particle/`, `kalman/`, `discrete/`, `twisted/` and `online/`. `series` runs one on independent series.
"""

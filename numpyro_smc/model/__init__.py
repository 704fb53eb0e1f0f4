"""Reads a NumPyro function into pure functions of one particle.

`tracing` runs the function once and records a dataflow `graph`. `reader` checks that record, and
refuses what cannot be treated exactly. `structure` works out from it what a particle must carry,
and `dynamics` evaluates the pieces that the algorithms need.
"""

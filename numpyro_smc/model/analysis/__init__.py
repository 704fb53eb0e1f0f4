"""What a model's graph says about it, mostly without any of its numbers.

Start at `structure`: what a particle carries, and whether there is a transition density, which `centring`
may supply, or else a buffer of `lags`. `affine` and `linearity` find what a Kalman filter can treat,
and `curvature` what is affine in the log or logit of a path.
`peaks` tells whether a path's posterior has one peak, and `axes` how an axis passes through an operation.
`resolution` and `stability` look for harm done by rounding.
"""

"""What a model's graph says about it, mostly without any of its numbers.

Start at `structure`.

    structure    what a particle carries, and whether there is a transition density
    centring     a transition density for a model that is written with noise
    lags         for how many steps the carry remembers a value
    affine       whether one value is affine in others
    linearity    what a Kalman filter can treat, and in what order
    curvature    whether a value is affine in the log or logit of a path
    peaks        whether the posterior of a path has one peak
    jumps        whether a value may jump as others move
    axes         which axes of an operation are batch axes
    resolution   whether floats can resolve the noise in the data
    rounding     whether 32 bits change the model's distributions
    stability    whether the dynamics amplify rounding errors
"""

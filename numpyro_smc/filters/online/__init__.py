"""Particle filters that learn the parameters as they go, at the price of a bias.

`augmented` gives the parameters `artificial_dynamics`. `liu_west` and `density_assisted` draw them afresh
at each resampling; start with `rejuvenation`, which they share. `perturbed` is one pass of iterated
filtering.
"""

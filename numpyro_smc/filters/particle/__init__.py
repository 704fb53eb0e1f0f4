"""Particle filters for a model with a scan.

Start with `sir`, and then `importance`, its Feynman-Kac model. `algorithm` runs the loop, and `auxiliary` is
the shortest example of a variant. `summing`, `branching` and `bounded` spare discrete sites their particles.
"""

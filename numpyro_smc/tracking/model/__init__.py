"""What a tracking model is: targets that move, a sensor, clutter, and a prior on associations.

Start with `primitive.py`, the `multi_target` that a user calls. `specification.py` writes its arguments into
the model's graph, and `reading.py` reads them back as the `TrackingModel` that inference works on, whose
Kalman filter is in `steps.py`. `priors/` has the priors on associations, and `variants.py` those on modes and
components. `reports/` says what a row of the data is worth to a track, to clutter and to a new target.
"""

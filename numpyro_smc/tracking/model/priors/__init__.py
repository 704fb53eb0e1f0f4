"""Priors on associations. `association.py` says what one provides, and `scans.py` and `sightings.py` do so.

`view.py` adds to the former a detection probability that depends on the state.
"""

"""Inference of associations, with the targets' states integrated out by Kalman filters.

Start with `rbmcda.py`, the filter that a user calls. `particles.py` is its Feynman-Kac model, and
`selection.py` its optimal resampling. Particle Gibbs adds the MCMC moves of `moves.py` under `Sightings`, and
those of `matchings.py` under `Scans`, and `varying.py` moves modes and components. `naming.py` gives tracks
their ids.
"""

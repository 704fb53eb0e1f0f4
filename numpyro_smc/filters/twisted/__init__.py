"""The twisted particle filter, whose particles follow a Gaussian fit to the whole path.

Start at `handler.py`. `noise.py` and `stages.py` write the model as a function of standardised noise,
`expansion.py` makes each stage quadratic, `laplace.py` fits the Gaussian from one of the paths of
`starts.py`, `guide.py` turns a fit into proposals and twists, and `sampler.py` moves and weighs the
particles. `mending.py` lends the filter to a plain one.
"""

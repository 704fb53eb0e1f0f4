"""PMMH for a few parameters, whose proposals do not depend on where the chain is.

`students.py` and `warping.py` are the proposal, `survey.py` fits it to runs of the filter before the chain
begins, and `chain.py` turns a stream of its draws into an exact Markov chain.
"""

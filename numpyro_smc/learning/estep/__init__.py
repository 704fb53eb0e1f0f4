"""The E-step: the hidden variables given the data, and their expected log-density.

Start at `smoothers.py`. `complete_data.py` says which variables those are, and `expectation.py` averages.
"""

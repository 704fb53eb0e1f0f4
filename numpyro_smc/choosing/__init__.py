"""Picks the filter and the number of particles for a model, for `AutoFilter` and the kernels.

Start at `rules.py`. `candidates.py` lists the filters that the graph allows, and `contest.py` compares them
by the runs of `pilot.py`. `collapses.py` finds the rows at which a filter's cloud must be drawn afresh,
and `bounds.py` the bound up to which small counts are summed.
"""

"""What a row of the data is worth to a track, to clutter and to a new target.

Start with `rows`. `sensors` and `densities` give the laws of a row, and `births` a target's first state.
"""

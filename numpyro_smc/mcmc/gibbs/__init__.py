"""The kernels that redraw the path with a conditional filter.

Start with `particle_gibbs`, whose iteration is in `sweep`. Its second move of the parameters is
`interweaving`, which uses the two `forms` of a path. `conditional_smc` is the move of the path alone, as a
block for NumPyro's `Gibbs`.
"""

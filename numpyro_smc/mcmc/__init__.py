"""Kernels for NumPyro's `MCMC`. They reach a filter only through its `Algorithm`.

Start with `pmmh`, and then `particle_gibbs`. `kernel` and `parameter_kernel` hold what they share,
`adaptation` learns every Metropolis proposal, and `diagnostics` warns of chains that fail.
"""

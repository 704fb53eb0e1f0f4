"""Kernels for NumPyro's `MCMC`. They reach a filter only through its `Algorithm`.

Start with `pmmh`, and then `gibbs/`. `kernel` and `parameter_kernel` hold what they share, and `diagnostics`
warns of chains that fail. The moves of the parameters are in `adaptation` (the walk, with `independence`),
`renewal/`, `hamiltonian` (with `funnels`), `panel` and `discrete`.
"""

"""Particle MCMC kernels for `numpyro.infer.MCMC`."""

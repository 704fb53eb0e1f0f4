"""One-step-ahead quantile residuals: how far each datum lies in the tails of its law given all earlier ones.

Start at `series`, which picks a filter. In each of them a row's predictive law is a weighted mixture:

    kalman      one Gaussian, or one for each particle
    discrete    every joint value of the states
    particles   draws from the transition

`mixtures` turns such a mixture into residuals. It needs the tails of each component, which `families` knows
for NumPyro's distributions, by the integrals and sums of `quadrature`. `tracks` is for `multi_target`, and
`centre` picks one point of a posterior.
"""

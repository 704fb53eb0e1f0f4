"""What the algorithms need of one NumPyro distribution.

Start at `layers`, which looks through its wrappers. `samplers`, `densities` and `moments` give what their
names say, `supports` treats the edges of a support, and `marginals` a partly missing observation.
`masking` makes a masked discrete site proper, `placement` finds a location and a scale, and `parts` takes a
distribution apart into arrays. `tilting` shifts the law of a count, and `euler` is a family of our own.
"""

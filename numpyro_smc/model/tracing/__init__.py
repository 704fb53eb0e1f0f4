"""Runs a model once, with its scan opened into a single step, and records what it computes.

Start at `program`, which lists the labels of the result. `graph` evaluates any part of it, and `identity`
tells when two graphs can share compiled code. `tracer` runs the model, and `sites` records each site.
`primitives` sorts JAX's operations for the analyses. `refining` and `near_one` lessen the graph's rounding.
"""

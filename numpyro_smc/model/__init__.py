"""Reads a NumPyro function into pure functions of one particle.

Start at `reader.read_model`, a short sequence of passes. It gives a `state_space.StateSpace`, which
algorithms pass to compiled code, and evaluate there through `dynamics.Dynamics`.

    tracing/         from the function to a graph
    ordering/        from whole arrays, several scans or a Python loop to one scan
    analysis/        what the graph says
    distributions/   draws, densities and moments of one site
    missing/         gaps in the data
    resuming/        a new reading as the continuation of an earlier one

`series` finds independent series, and `series_parameters` what each has of its own.
`lookups` finds indices that leave their array, and `readings` keeps the data of a run.
`parameters`, `hierarchy` and `unconstraining` map sites to free vectors.
`replication` draws the data afresh.
"""

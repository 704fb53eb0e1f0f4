"""Runs a model once, with its scan opened into a single step, and records what it computes.

Start at `program`, which lists the labels of the result.

    program        the result: a graph, and a description of each site
    graph          operations on numbered values, any part of which can be evaluated
    identity       when two graphs compute the same, and so can share compiled code
    primitives     the table of facts about JAX's operations
    derivatives    forward-mode derivatives where JAX has none
    tracer         runs the model under the handler of `intercepting`, and opens its scans
    scans          checks a scan's arguments, and unrolls one that lies within the step of another
    sites          records one site; `tracking_site` does so for `multi_target`
    surroundings   the handlers around a scan or a filter
    arguments      calls the model with containers or with arrays; `data` converts between them
    rewriting/     changes a graph's operations, to lessen its rounding or to relax its counts
"""

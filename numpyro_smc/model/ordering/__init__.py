"""Puts a model in time order when it is written with whole arrays, several scans or a Python loop.

Start at `derivation`, which runs the passes.

    operations     the model's graph with calls and loops opened, and its evaluation as written
    unrolling      a loop over a whole series, written out
    known          what the data alone fixes: indices and zeros
    elements       which elements each element reads; `rules` has that for each kind of operation
    units          the work that makes elements, in blocks
    terms          a density that is one sum, as terms, among which a path's innovations are found
    innovations    how a path that has only such terms is drawn
    paths          which sites are paths; `looking_ahead` refuses one that is read all at once
    schedule       the step at which each slice of a path is drawn, and everything else is computed
    merging        units that do the same at different steps: a Python loop's rounds, and a path's start
    steps/         the derived model, an ordinary NumPyro function with a scan
    form           between its steps and the model's own names and shapes

Throughout, B is the number of a unit's blocks, and S that of the derived model's steps.
"""

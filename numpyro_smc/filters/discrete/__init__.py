"""The forward algorithm and its smoothers, for states with finitely many values.

Start with `discrete_filter`. `layout` finds from the graph which values must be counted, `tables` scores them
all, `passes` sums over them, and `paths` and `result` turn the sums back into the model's sites.
`bounded_sum` is the sum for counts that have no greatest value, which `BoundedPF` uses.
"""

"""Changes the operations of a traced graph, and keeps its labels.

refining   lessens the graph's rounding, by the formulas of `near_one`
relaxing   lets fractions flow where the model has counts, for a fit to them
"""

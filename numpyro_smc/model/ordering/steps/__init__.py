"""Builds the derived model, once every block has its step. Start at `stepping`.

rows       what each unit makes in a step, and which rows later steps need
lanes      a place of its own in each row for every independent series
reading    one step's elements, from rows, buffers and constants
naming     the names of the derived sites
stepping   the derived model, an ordinary NumPyro function with a scan
checking   its density against that of the model as written
"""

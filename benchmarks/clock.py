"""Timing a call."""

import time

import jax
import numpy as np


def median_seconds(call, repeats=7):
    """The median time of `call()`, after one call that may compile."""
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds[1:]))

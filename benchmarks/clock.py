"""The time of a call, and the memory of the process."""

import re
import time
from pathlib import Path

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


def peak_memory():
    """This process's greatest size so far, on Linux. `getrusage` would count its parent's peak too."""
    kibibytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return f"{1024 * int(kibibytes) / 1e9:.2f} GB"

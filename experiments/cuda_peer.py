"""GEC on Poisson nodes as one CUDA kernel, `realization.cu`, run through CuPy."""

import functools
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from gec_case import Case
from numpy.typing import NDArray

THREADS = 512


def source(case: Case) -> str:
    """The kernel with the case's constants. The default case just fits a block's 48 kB of shared memory."""
    if case.mark_mean < case.mark_scale:
        raise ValueError("The kernel draws gamma marks only of a shape of at least 1.")
    constants = {name.upper(): f"{value}f" for name, value in case._asdict().items() if isinstance(value, float)}
    constants |= {"ITEMS": case.items, "MOST_NODES": most_nodes(case), "CELLS": 32, "USERS_ACROSS": 48}
    defined = "".join(f"#define {name} {value}\n" for name, value in constants.items())
    return defined + Path(__file__).with_name("realization.cu").read_text("utf-8")


def most_nodes(case: Case) -> int:
    mean = case.density * case.side**2
    return math.ceil(mean + 7 * math.sqrt(mean))


def inputs(case: Case, realizations: int) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """The number of nodes in each realization, and each item's share of the requests."""
    counts = np.random.default_rng(0).poisson(case.density * case.side**2, realizations)
    popularity = np.arange(1, case.items + 1) ** -case.zipf
    return np.minimum(counts, most_nodes(case)).astype(np.int32), (popularity / popularity.sum()).astype(np.float32)


@functools.cache
def _kernel(case: Case) -> Callable[..., None]:
    import cupy

    return cupy.RawKernel(source(case), "realization", options=("--use_fast_math", "--std=c++17"))


def simulate(case: Case, realizations: int) -> tuple[float, float]:
    """The hit rate and its standard error."""
    import cupy

    hits = cupy.zeros(realizations, np.float32)
    _kernel(case)((realizations,), (THREADS,), (np.uint32(0), *map(cupy.asarray, inputs(case, realizations)), hits))
    each = hits.get().astype(float)
    return float(each.mean()), float(each.std(ddof=1) / math.sqrt(realizations))

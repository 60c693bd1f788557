"""Run a block on one thread.

The matrices here are too small to gain from threads, and one thread gives the same bits in every process.
`torch.set_num_threads` is no way to do it: once it has set two or more, batched LU hangs or returns garbage.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits


@contextmanager
def isolated() -> Iterator[None]:
    """Limit torch and BLAS to one thread, and restore the limits afterwards. Also works as a decorator."""
    if torch.get_num_threads() == 1:
        yield
        return
    with threadpool_limits(1):
        yield

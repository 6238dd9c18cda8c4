"""The one limit on numerical libraries' threads."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController


@contextmanager
def one_thread(*libraries: str) -> Iterator[None]:
    """Compute on one thread, and put the caller's limits back afterwards.

    Our matrices are too small to gain from more, and beside other work idle threads spin and cost several times the
    time. A fixed order of summation also keeps results the same on any number of cores. A limit reaches only libraries
    that are loaded, so name those that the block will import, such as "sklearn". Code that imports torch, which
    takes seconds, does so only when it needs it, and then sets the limit itself.
    """
    for name in ("scipy.linalg", *libraries):
        importlib.import_module(name)
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(_pools(len(sys.modules)).limit(limits=1))
        yield


@lru_cache(maxsize=1)
def _pools(n_modules: int) -> ThreadpoolController:
    """Finding them takes longer than a small fit, and only an import brings new ones."""
    return ThreadpoolController()

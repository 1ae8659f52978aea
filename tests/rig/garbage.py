"""Finds the objects that only the garbage collector would free."""

import gc
from contextlib import contextmanager


@contextmanager
def cyclic_garbage():
    """Gives a set. Afterwards it has the type of each such object that was let go of meanwhile."""
    types = set()
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        yield types
        gc.collect()
        types.update(map(type, gc.garbage))
    finally:
        gc.set_debug(0)
        gc.garbage.clear()

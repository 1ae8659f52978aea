"""Finds the objects that only the garbage collector would free."""

import gc
from contextlib import contextmanager


@contextmanager
def cyclic_garbage():
    """Yields a set. After the block, it holds the types of the objects that the block left in reference cycles."""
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

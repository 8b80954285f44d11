"""Importing heavy libraries in the processes that a study owns: its driver and its actors."""

import gc
import sys
from importlib import import_module


def preload(module: str) -> None:
    """Import a module, and keep the garbage collector from all that exists by then.

    The libraries' objects live as long as the process. Scanning them again and again takes a third of the
    import's time, and a second more at exit.
    """
    if module in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        import_module(module)
        gc.freeze()
    finally:
        gc.enable()

"""Running the driver's event loop on a thread of its own, since a notebook already has one on the main thread."""

import asyncio
import gc
import signal
import threading
from collections.abc import Coroutine
from concurrent.futures import Executor
from concurrent.futures import wait as wait_for
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")

STOPS = (signal.SIGINT, signal.SIGTERM)


def run_interruptibly(work: Coroutine[Any, Any, T], thread: Executor) -> T:
    """Wait for `work`. Ctrl-C and SIGTERM cancel it, never in the middle of a write, and raise KeyboardInterrupt."""
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda loop, context: None)  # each error also reaches the task that awaits it
    task = loop.create_task(work)

    async def wait() -> T:
        return await task

    def run() -> T:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            return runner.run(wait())

    def stop(*_: object) -> None:
        with suppress(RuntimeError):  # the loop has just closed
            loop.call_soon_threadsafe(task.cancel)

    on_main = threading.current_thread() is threading.main_thread()
    before = {each: signal.signal(each, stop) for each in STOPS if on_main}
    gc.freeze()  # or each full collection would walk through all the imported libraries
    try:
        future = thread.submit(run)
        while not wait_for([future], timeout=0.2).done:  # a signal that reached another thread is handled in between
            pass
        return future.result()
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
    except ExceptionGroup as group:
        raise group.exceptions[0] from group.exceptions[0].__cause__
    finally:
        gc.unfreeze()
        for each, handler in before.items():
            signal.signal(each, handler)

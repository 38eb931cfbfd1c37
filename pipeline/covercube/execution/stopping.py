"""Stop a run on Ctrl-C or SIGTERM, whatever it is doing when they arrive."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

# Time for a finaliser to return. An interrupt that meets another finaliser is sent once more.
_RESEND_SECONDS = 0.1


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Turn either signal into a KeyboardInterrupt that says how to go on. Only the main thread receives signals."""
    try:
        with _interruptible() if threading.current_thread() is threading.main_thread() else nullcontext():
            yield
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Stopped. Finished work is kept: run the same command again to go on.") from None


@contextmanager
def _interruptible() -> Iterator[None]:
    """Make SIGTERM act as Ctrl-C does, and send again an interrupt that Python has discarded.

    Python discards an exception that is raised in a finaliser, and Dask runs one for every task.
    """

    def resend_interrupt(discarded: "sys.UnraisableHookArgs") -> None:
        if issubclass(discarded.exc_type, KeyboardInterrupt):
            # Later, as an exception in this hook is discarded too. By SIGTERM, as a background job ignores SIGINT.
            threading.Timer(_RESEND_SECONDS, _thread.interrupt_main, [signal.SIGTERM]).start()
        else:
            previous_hook(discarded)

    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    previous_hook, sys.unraisablehook = sys.unraisablehook, resend_interrupt
    try:
        yield
    finally:
        sys.unraisablehook = previous_hook
        if previous_handler is not None:
            signal.signal(signal.SIGTERM, previous_handler)

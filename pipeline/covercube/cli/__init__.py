"""Implements the command line: it parses the arguments, runs one command and gives an exit status."""

import gc
import io
import os
import sys
from collections.abc import Sequence

from covercube.cli.arguments import build_parser, with_values_attached
from covercube.errors import InputError, RunError, notify


def program() -> int:
    """Run `main` as the `covercube` program, with the settings that suit a process of its own."""
    # The libraries make a million lasting objects. Searching those for garbage, while importing and again at exit,
    # would take a fifth of a short run. So collections are made rare here, and the objects are frozen at the end.
    gc.set_threshold(200_000)
    # No matrix here is large, and idle BLAS threads spin on cores that the workers need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Windows would give a file or a pipe its local code page, which has no θ or ≤.
    if sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return 0 when it is done, 2 if the input is wrong, and 1 for anything else."""
    options = build_parser().parse_args(with_values_attached(sys.argv[1:] if arguments is None else arguments))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # This is imported only now, so that --help does not wait for it.
        from covercube.cli import commands

        code = getattr(commands, f"do_{options.command}")(options)
        sys.stdout.flush()
        return int(code or 0)
    except (InputError, RunError) as error:
        notify(f"covercube: {error}")
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as stop:
        notify(f"\n{str(stop) or 'Stopped.'}")
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would fail again when it flushes standard output at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 1

"""Run one worker process of the local cluster.

It is started as a module, not by multiprocessing, which would run a script without a __main__ guard again. Its
arguments are a folder for temporary files and the name of its process group. With "warm-up" after those, it compiles
the summary's kernels while the client compiles the model's. The scheduler's address and the TLS settings come on
standard input, so that the worker can start before the scheduler does.
"""

import asyncio
import gc
import logging
import os
import pickle
import sys
from typing import Any

from covercube.execution.clusters import NO_DASHBOARD, close_http_port
from covercube.execution.process_groups import join_group


def _detach_standard_input() -> None:
    """Replace standard input by the null device.

    Nothing here may wait on the run's pipe: a forked child would hang on it, and on Windows so would loading a DLL.
    """
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())


async def _serve(address: str, security: Any, folder: str) -> None:
    """Run a one-thread Dask worker on loopback until the scheduler closes it."""
    from distributed import Worker

    options = {**NO_DASHBOARD, "security": security, "protocol": "tls", "silence_logs": logging.CRITICAL}
    async with Worker(
        address, host="127.0.0.1", nthreads=1, memory_limit=0, local_directory=folder, **options
    ) as worker:
        await close_http_port(worker)
        await worker.finished()


def main() -> None:
    """Import what tasks need, wait for the scheduler's address, and serve it."""
    # These imports overlap with the client's own preparations. They make no garbage worth searching for.
    gc.disable()
    import distributed  # noqa: F401

    import covercube.execution.tasks  # noqa: F401

    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()

    folder, group, *flags = sys.argv[1:]
    if "warm-up" in flags:
        from covercube.aggregation.warm_up import warm_up

        warm_up()
    # The input ends unwritten if the run is over before it has a scheduler.
    try:
        address, security = pickle.load(sys.stdin.buffer)
    except EOFError:
        os._exit(0)
    join_group(group)
    _detach_standard_input()
    asyncio.run(_serve(address, security, folder))
    os._exit(0)


if __name__ == "__main__":
    main()

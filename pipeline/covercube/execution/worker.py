"""A worker process of the local cluster.

It is started as a module, not by multiprocessing, which would run a script without a __main__ guard again.
It reads the scheduler's address from standard input, and ends when that closes, as it does if the run is killed.
"""

import asyncio
import gc
import logging
import os
import sys
import threading


def _exit_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


async def _serve(address: str, folder: str) -> None:
    from distributed import Worker

    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    async with Worker(
        address, host="127.0.0.1", nthreads=1, memory_limit=0, local_directory=folder, **options
    ) as worker:
        await worker.finished()


def main() -> None:
    # These imports overlap with the client's own preparations. They make no garbage worth searching for.
    gc.disable()
    import distributed  # noqa: F401

    import covercube.execution.tasks  # noqa: F401

    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()

    if address := sys.stdin.readline().strip():
        threading.Thread(target=_exit_with_parent, daemon=True).start()
        asyncio.run(_serve(address, sys.argv[1]))
    os._exit(0)


if __name__ == "__main__":
    main()

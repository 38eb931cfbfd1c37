"""A worker process of the local cluster.

It is started as a module, not by multiprocessing, which would run a script without a __main__ guard again.
Its arguments are a folder for passing files and the name of its process group. With "rehearse" after those, it
compiles the summary's kernels while the client compiles the model's. The scheduler's address comes on standard input,
so that the worker can start before the scheduler does.
"""

import asyncio
import gc
import logging
import os
import sys

from covercube.execution.lifetime import join_group


def _let_go_of_input() -> None:
    """Nothing here may wait on that pipe. A forked child would hang on it, and on Windows so would loading a DLL."""
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())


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

    folder, group, *duties = sys.argv[1:]
    if "rehearse" in duties:
        from covercube.aggregation.rehearsal import rehearse

        rehearse()
    if address := sys.stdin.readline().strip():
        join_group(group)
        _let_go_of_input()
        asyncio.run(_serve(address, folder))
    os._exit(0)


if __name__ == "__main__":
    main()

"""Where blocks run: what every cluster offers, and those that covercube does not start itself."""

import logging
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

from covercube.errors import InputError, RunError

GO_ON = "Finished work is kept: run the same command again to go on."
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
_CONNECT_SECONDS = 10


class WorkersDied(RunError):
    """The fan-out adds what they were doing, and the way out."""


class Cluster(ExitStack):
    """A way to a distributed.Client, which is made on first use and closed with the `with` block."""

    # Whether the workers are certain to share this machine's files and its covercube.
    is_local = False
    # How many workers to plan for until they have joined.
    expected = 1
    # Where workers keep passing files. If it is empty, each uses its own machine's temporary folder.
    scratch = ""

    @cached_property
    def client(self) -> Any:
        return self._connect()

    def _connect(self) -> Any:
        raise NotImplementedError

    def prepare(self, most_workers: int) -> None:
        """Start whatever can start while the study is still being checked."""

    def watch(self) -> None:
        """Raise RunError if the work can never finish."""


class NoCluster(Cluster):
    """This process alone, for work that is done sooner than workers could start."""

    is_local = True

    def _connect(self) -> None:
        return None


class GivenCluster(Cluster):
    def __init__(self, client: Any) -> None:
        super().__init__()
        if (
            not hasattr(client, "scheduler_info")
            or getattr(client, "asynchronous", False)
            or client.status != "running"
        ):
            raise InputError(
                "client must be a running distributed.Client that is not asynchronous. For an address, use scheduler=."
            )
        self.client = client


class RemoteCluster(Cluster):
    """Dask's own configuration, TLS included, applies."""

    def __init__(self, address: str) -> None:
        super().__init__()
        self._address = address

    def _connect(self) -> Any:
        from distributed import Client

        try:
            client = Client(self._address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError, AssertionError, TimeoutError) as error:
            # Dask names its own connector object before the system's reason.
            reason = str(error.__cause__ or error).rpartition(">: ")[2]
            raise InputError(
                f"the scheduler at {self._address} does not answer ({reason}). Check the address, "
                "that `dask scheduler` runs there, and Dask's TLS settings."
            ) from None
        self.callback(close_quietly, client)
        return client


def close_quietly(resource: Any) -> None:
    """The other end may be gone, and the run's own outcome matters more than that."""
    logger = logging.getLogger("distributed.client")
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        with suppress(Exception):
            resource.close(timeout=5)
    finally:
        logger.disabled = was_disabled

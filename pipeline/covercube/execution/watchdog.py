"""Name the call of a user's function that does not return, or that ends its worker."""

import asyncio
import time
from contextlib import suppress

from covercube.errors import notify
from covercube.execution.clusters import Cause, Cluster
from covercube.execution.lost_workers import LostWorkers
from covercube.plugins.call_tracking import PendingCall, pending_calls

# Workers are asked no more often than this, and only once a task has been out for as long.
_LOOK_SECONDS = 10.0
_LONG_CALL_SECONDS = 25.0
# A worker that is stuck in compiled code never answers. Its nanny does.
_ANSWER_SECONDS = 3.0
# A dead worker's machine can be asked only once its nanny has started another.
_RESTART_SECONDS = 15.0


class Watchdog:
    """Watches over the tasks that name this watcher. Each function is told of once for each kind of trouble."""

    def __init__(self, cluster: Cluster, watcher: str, losses: LostWorkers) -> None:
        self._losses = losses
        self._cluster = cluster
        self._watcher = watcher
        self._looked = 0.0
        self._first_seen: dict[PendingCall, float] = {}
        self._deaths: list[PendingCall] = []
        self._told: set[tuple[str, bool]] = set()

    def watch(self, oldest_task: float) -> None:
        """`oldest_task` is when the task that has been out longest was submitted."""
        if time.monotonic() - max(oldest_task, self._looked) < _LOOK_SECONDS:
            return
        self._look()
        for call in self._crashes():
            if self._is_news(call):
                notify(f"\nA worker has died in {call.function}, on {call.place}. Its block will be tried again.")
        for call, since in self._first_seen.items():
            seconds = self._looked - since
            if not call.has_died and seconds >= _LONG_CALL_SECONDS and self._is_news(call):
                notify(
                    f"\nFor {seconds:.0f} s or more, a worker has been in {call.function}, on {call.place}. "
                    "The run waits for that call. If it loops for ever, Ctrl-C stops the run and keeps finished work."
                )

    def last_words(self) -> str:
        """A sentence on the call in which most workers have died; "" if none died in a user's function."""
        deadline = time.monotonic() + (0 if self._cluster.is_local else _RESTART_SECONDS)
        self._look()
        while not self._crashes() and time.monotonic() < deadline:
            time.sleep(1)
            self._look()
        places = [f"{call.function}, on {call.place}" for call in self._crashes()]
        if not places:
            return ""
        place = max(sorted(places), key=places.count)
        count = places.count(place)
        return f"One died in {place}." if count == 1 else f"{count} of them died in {place}."

    def _is_news(self, call: PendingCall) -> bool:
        is_news = (call.function, call.has_died) not in self._told
        self._told.add((call.function, call.has_died))
        return is_news

    def _crashes(self) -> list[PendingCall]:
        """A call that was merely under way when its job ended, or when memory ran out, is no crash."""
        causes = {call: self._losses.causes(call.task) for call in self._deaths}
        return [call for call, known in causes.items() if known is not None and (not known or Cause.CRASH in known)]

    def _look(self) -> None:
        calls = set(pending_calls(self._cluster.scratch, self._watcher))
        if not self._cluster.is_local:
            calls |= self._cluster.client.sync(self._ask, nanny=True)
            calls |= self._cluster.client.sync(self._ask, nanny=False)
            if any(call.has_died for call in calls):
                self._losses.roll_call(self._cluster.ask("ncores"))
        self._looked = time.monotonic()
        self._first_seen = {call: self._first_seen.get(call, self._looked) for call in sorted(calls)}
        self._deaths += [call for call in calls if call.has_died and call not in self._deaths]

    async def _ask(self, nanny: bool) -> set[PendingCall]:
        with suppress(OSError, TimeoutError):
            question = self._cluster.client.run(pending_calls, "", self._watcher, nanny=nanny, on_error="ignore")
            answers = await asyncio.wait_for(question, _ANSWER_SECONDS)
            return {PendingCall(*call) for calls in answers.values() for call in calls}
        return set()

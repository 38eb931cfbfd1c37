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
    """Reports the long and the fatal calls in one run's tasks. Each function is reported once for each of the two."""

    def __init__(self, cluster: Cluster, tracker_name: str, lost_workers: LostWorkers) -> None:
        self._lost_workers = lost_workers
        self._cluster = cluster
        self._tracker_name = tracker_name
        self._polled_at = 0.0
        self._first_seen: dict[PendingCall, float] = {}
        self._deaths: list[PendingCall] = []
        self._reported: set[tuple[str, bool]] = set()

    def watch(self, oldest_task: float) -> None:
        """Poll the workers if a task has been out for long, and report. `oldest_task` is when it was submitted."""
        if time.monotonic() - max(oldest_task, self._polled_at) < _LOOK_SECONDS:
            return
        self._poll()
        for call in self._crashes():
            if self._is_unreported(call):
                notify(f"\nA worker has died in {call.function}, on {call.place}. Its block will be tried again.")
        for call, since in self._first_seen.items():
            seconds = self._polled_at - since
            if not call.has_died and seconds >= _LONG_CALL_SECONDS and self._is_unreported(call):
                notify(
                    f"\nFor {seconds:.0f} s or more, a worker has been in {call.function}, on {call.place}. "
                    "The run waits for that call. If it loops for ever, Ctrl-C stops the run and keeps finished work."
                )

    def describe_crashes(self) -> str:
        """Return a sentence on the call in which most workers have died, or "" if none died in a user's function."""
        deadline = time.monotonic() + (0 if self._cluster.is_local else _RESTART_SECONDS)
        self._poll()
        while not self._crashes() and time.monotonic() < deadline:
            time.sleep(1)
            self._poll()
        places = [f"{call.function}, on {call.place}" for call in self._crashes()]
        if not places:
            return ""
        place = max(sorted(places), key=places.count)
        count = places.count(place)
        return f"One died in {place}." if count == 1 else f"{count} of them died in {place}."

    def _is_unreported(self, call: PendingCall) -> bool:
        """Return whether this trouble with this function is new, and note it as reported."""
        is_unreported = (call.function, call.has_died) not in self._reported
        self._reported.add((call.function, call.has_died))
        return is_unreported

    def _crashes(self) -> list[PendingCall]:
        """Return the calls that crashed their workers. One that was under way when a job or memory ran out did not."""
        causes = {call: self._lost_workers.causes(call.task) for call in self._deaths}
        return [call for call, known in causes.items() if known is not None and (not known or Cause.CRASH in known)]

    def _poll(self) -> None:
        """Collect the calls that are under way or whose workers have died, from this machine and from the cluster."""
        calls = set(pending_calls(self._cluster.scratch, self._tracker_name))
        if not self._cluster.is_local:
            calls |= self._cluster.client.sync(self._ask, nanny=True)
            calls |= self._cluster.client.sync(self._ask, nanny=False)
            if any(call.has_died for call in calls):
                self._lost_workers.poll(self._cluster.ask("ncores"))
        self._polled_at = time.monotonic()
        self._first_seen = {call: self._first_seen.get(call, self._polled_at) for call in sorted(calls)}
        self._deaths += [call for call in calls if call.has_died and call not in self._deaths]

    async def _ask(self, nanny: bool) -> set[PendingCall]:
        """Ask every worker, or every nanny, for the pending calls on its machine."""
        with suppress(OSError, TimeoutError):
            question = self._cluster.client.run(pending_calls, "", self._tracker_name, nanny=nanny, on_error="ignore")
            answers = await asyncio.wait_for(question, _ANSWER_SECONDS)
            return {PendingCall(*call) for calls in answers.values() for call in calls}
        return set()

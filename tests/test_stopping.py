"""A signal stops a run even if it arrives where Python discards exceptions."""

import signal
import sys
import time

import pytest

from covercube.execution.stopping import stopping_cleanly


class Finaliser:
    def __init__(self, action):
        self.action = action

    def __del__(self):
        self.action()


@pytest.fixture
def ctrl_c():
    """A test run in the background starts with SIGINT ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("lingering", [0, 0.3])
def test_signal_that_arrives_in_a_finaliser_stops_the_run(number, lingering, ctrl_c):
    with pytest.raises(KeyboardInterrupt, match="Finished work is kept"), stopping_cleanly():
        Finaliser(lambda: signal.raise_signal(number))
        Finaliser(lambda: time.sleep(lingering))
        for _ in range(500):
            time.sleep(0.01)


def test_other_errors_of_finalisers_reach_the_users_hook_which_is_put_back(monkeypatch):
    seen = []
    monkeypatch.setattr(sys, "unraisablehook", hook := lambda discarded: seen.append(discarded.exc_type))
    handler = signal.getsignal(signal.SIGTERM)
    with stopping_cleanly():
        Finaliser(lambda: 1 / 0)
    assert seen == [ZeroDivisionError]
    assert sys.unraisablehook is hook and signal.getsignal(signal.SIGTERM) is handler

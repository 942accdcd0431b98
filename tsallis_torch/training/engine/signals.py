"""Turn Ctrl-C and SIGTERM into a request to stop, which the training loop answers between iterations."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

STOPS = (signal.SIGINT, signal.SIGTERM)
# Launchers pass on a signal that the terminal has already sent, so a quick repeat is the same request.
_ECHO = 1.0  # seconds


def stopped(number: int) -> SystemExit:
    """Return the exit with the status that a shell gives for this signal: 130 or 143."""
    return SystemExit(128 + number)


class _Request:
    number = 0
    time = 0.0
    pass_on: Callable[[], None] | None = None


_request = _Request()


def received() -> int:
    """Return the signal that asked this process to stop, or 0."""
    return _request.number


def defer() -> None:
    """From now on, only note the signals. A second Ctrl-C still ends the process at once."""
    _install(_note)


def stop_at_once() -> None:
    """From now on, raise SystemExit at a signal, so that whatever is under way can clean up."""
    _install(_raise)


@contextmanager
def deferring(pass_on: Callable[[], None]) -> Iterator[None]:
    """Defer the signals in this block, and call `pass_on` at the first one."""
    before = {number: signal.getsignal(number) for number in STOPS}
    _request.pass_on = pass_on
    defer()
    try:
        yield
    finally:
        _request.number = 0
        _request.pass_on = None
        for number, handler in before.items():
            _install(signal.SIG_DFL if handler is None else handler, (number,))


def _install(handler: Any, numbers: tuple[signal.Signals, ...] = STOPS) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            signal.signal(number, handler)


def _note(number: int, _: object) -> None:
    if not _request.number:
        _request.number = number
        _request.time = time.monotonic()
        if _request.pass_on is not None:
            _request.pass_on()
    elif number == signal.SIGINT and time.monotonic() - _request.time > _ECHO:
        os._exit(128 + number)


def _raise(number: int, _: object) -> None:
    name = signal.Signals(number).name
    os.write(
        2, f"Stopped by {name}. A run that had written a checkpoint carries on with resume=FOLDER.\n".encode()
    )
    raise stopped(number)

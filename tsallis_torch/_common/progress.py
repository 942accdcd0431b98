"""Say what slow work is doing. The library only logs it, at the level DEBUG, and the programs show it."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

# A status appears after this much work. The clock gets longer, so a busy machine adds nothing to a short run.
_QUIET_CPU_SECONDS = 3.0
_QUIET_CLOCK_SECONDS = 10.0
_REDRAW_SECONDS = 0.2
_NEW_LINE_SECONDS = 4.0


def report(text: str) -> None:
    """Log the work in hand, to the logger of the caller's folder, such as `tsallis_torch.portfolio`."""
    module = sys._getframe(1).f_globals["__name__"].split(".")
    folder = module[1:2] if module[0] == "tsallis_torch" else []
    logging.getLogger(".".join(["tsallis_torch", *folder])).debug(text)


class _Listener(logging.Handler):
    def __init__(self, hear: Callable[[str], object]) -> None:
        super().__init__()
        self.hear = hear

    def emit(self, record: logging.LogRecord) -> None:
        self.hear(record.getMessage())


@contextmanager
def listening(hear: Callable[[str], object]) -> Iterator[None]:
    """Within this block, pass every report to `hear`, and not to the listeners outside it."""
    logger = logging.getLogger("tsallis_torch")
    handlers, level, propagate = logger.handlers, logger.level, logger.propagate
    logger.handlers = [_Listener(hear)]
    logger.propagate = False
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.handlers = handlers
        logger.propagate = propagate
        logger.setLevel(level)


@contextmanager
def showing_status(title: str, *, enabled: bool = True) -> Iterator[None]:
    """If the block takes long, show `title`, the latest report and the time so far on standard error.

    On a terminal one line is redrawn; elsewhere a line is added every few seconds. A thread does it, so the
    clock runs on through a long step that reports nothing.
    """
    if not enabled:
        yield
        return
    latest = title
    done = threading.Event()

    def hear(text: str) -> None:
        nonlocal latest
        latest = f"{title}: {text}"

    thread = threading.Thread(target=_show_status, args=(lambda: latest, done, sys.stderr), daemon=True)
    thread.start()
    try:
        with listening(hear):
            yield
    finally:
        done.set()
        thread.join()


def _show_status(status: Callable[[], str], done: threading.Event, stream: TextIO) -> None:
    """Keep the status on the stream, from when the work has proved slow until it is done."""
    clock_start, cpu_start = time.monotonic(), time.process_time()
    width = 0  # Of the line on the terminal.
    pause = _REDRAW_SECONDS
    while not done.wait(pause):
        seconds = time.monotonic() - clock_start
        if seconds < _QUIET_CLOCK_SECONDS and time.process_time() - cpu_start < _QUIET_CPU_SECONDS:
            continue
        line = f"{status()} ({seconds:.0f} s)"
        if stream.isatty():
            width = max(width, len(line))
            print(f"\r{line:<{width}}", end="", file=stream, flush=True)
        else:
            print(line, file=stream, flush=True)
            pause = _NEW_LINE_SECONDS
    if width:
        print(f"\r{' ' * width}\r", end="", file=stream, flush=True)

"""Say what slow work is doing. The library only logs it, at the level DEBUG, and the programs show it."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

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
    handlers = logger.handlers
    level = logger.level
    propagate = logger.propagate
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
    status = _Status(title)
    status.start()
    try:
        with listening(status.hear):
            yield
    finally:
        status.done.set()
        status.join()


class _Status(threading.Thread):
    def __init__(self, title: str) -> None:
        super().__init__(daemon=True)
        self.title = title
        self.text = title
        self.done = threading.Event()
        self.stream = sys.stderr
        self.clock_start = time.monotonic()
        self.cpu_start = time.process_time()

    def hear(self, text: str) -> None:
        self.text = f"{self.title}: {text}"

    def run(self) -> None:
        while not self._is_slow():
            if self.done.wait(_REDRAW_SECONDS):
                return
        if self.stream.isatty():
            self._redraw()
        else:
            self._add_lines()

    def _is_slow(self) -> bool:
        return (
            time.process_time() - self.cpu_start >= _QUIET_CPU_SECONDS
            or time.monotonic() - self.clock_start >= _QUIET_CLOCK_SECONDS
        )

    def _line(self) -> str:
        return f"{self.text} ({time.monotonic() - self.clock_start:.0f} s)"

    def _redraw(self) -> None:
        line = ""
        while not self.done.wait(_REDRAW_SECONDS):
            line = self._line().ljust(len(line))
            print(f"\r{line}", end="", file=self.stream, flush=True)
        print(f"\r{' ' * len(line)}\r", end="", file=self.stream, flush=True)

    def _add_lines(self) -> None:
        while not self.done.is_set():
            print(self._line(), file=self.stream, flush=True)
            self.done.wait(_NEW_LINE_SECONDS)

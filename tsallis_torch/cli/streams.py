"""Let a program print any name, whatever the encoding of its output."""

import io
import os
import sys


def escape_unprintable() -> None:
    """Have standard output write what its encoding lacks as an escape, as standard error does.

    Windows redirects output in a code page such as cp1252, which has no Greek letters and no CJK.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # For the processes that a sweep or a Trainer starts. An empty encoding leaves the choice to Python.
    encoding = os.environ.get("PYTHONIOENCODING", "").partition(":")[0]
    os.environ["PYTHONIOENCODING"] = f"{encoding}:backslashreplace"

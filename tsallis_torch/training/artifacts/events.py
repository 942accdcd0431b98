"""Where a run's TensorBoard events go, and what its main curve is called.

TensorBoard names a run after the folder of its events. A sweep's job therefore keeps them one level below
its numbered folder, in one named for the settings that the sweep varies: `0/entropy=tsallis`.
"""

import re
import sys
from contextlib import suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode

# The group of the main curve. TensorBoard sorts groups by name, and this one comes before all our others.
MAIN = "convergence"
# This file tells a run's own subfolder from any other with events in it.
_MARK = ".curves"
# In characters for a value, and in bytes for a name. Windows allows 260 characters for a whole path.
_LONGEST_VALUE = 32
_LONGEST_NAME = 96


def events_folder(folder: Path) -> Path:
    """Return the folder of the events of the run in `folder`: its named subfolder, or else `folder`."""
    return next((mark.parent for mark in folder.glob(f"*/{_MARK}")), folder)


def name_run(folder: Path) -> None:
    """Make the named subfolder, if this is a sweep's job in a folder that is only numbered."""
    job = HydraConfig.get() if HydraConfig.initialized() else None
    if job is None or job.mode != RunMode.MULTIRUN or folder.name != str(job.job.num):
        return
    preset = [f"{key}={value}" for key, value in (job.sweeper.get("params") or {}).items()]
    if name := run_name(job.overrides.task, asked=[*preset, *sys.argv[1:]]):
        (folder / name).mkdir(exist_ok=True)
        (folder / name / _MARK).touch()


def run_name(overrides: list[str], asked: list[str]) -> str:
    """Return a job's overrides as a name for any file system, less those that `asked` sets for every job."""
    parser = OverridesParser.create()
    fixed = {}
    for word in asked:
        with suppress(HydraException):  # A flag, such as -m.
            override = parser.parse_override(word)
            fixed[override.key_or_group] = not override.is_sweep_override()
    parts = []
    for word in overrides:
        key = parser.parse_override(word).key_or_group
        if not fixed.get(key):
            # Long values are mostly paths, which differ at the end.
            value = _portable(word.partition("=")[2])[-_LONGEST_VALUE:]
            parts.append(f"{_portable(key)}={value}")
    name = ",".join(parts).encode()[:_LONGEST_NAME].decode(errors="ignore")
    return name.rstrip(".")  # Windows drops a last dot.


def _portable(text: str) -> str:
    return re.sub(r"[^\w.,+-]+", "_", text).strip("_")

"""A run's folder: claim it, keep what an earlier run left there, and name it for TensorBoard.

TensorBoard names a run after the folder of its events. A sweep's job therefore keeps them one level below
its numbered folder, in one named for the settings that the sweep varies: `0/entropy=tsallis`.
"""

import errno
import json
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.messages import listing
from tsallis_torch._common.warnings import warn
from tsallis_torch.training.settings import Settings

LAST = Path("checkpoints", "last.ckpt")
VIDEO = "episode.gif"
_RESULTS = (str(LAST), "policy.pt", "result.json")
_FILES = (*_RESULTS, VIDEO, "fit.png", "controller.[ch]", "hparams.yaml", "events.out.tfevents.*", ".hydra")
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# This file tells a run's own subfolder from any other with events in it.
_MARK = ".curves"
# In characters for a value, and in bytes for a name. Windows allows 260 characters for a whole path.
_LONGEST_VALUE = 32
_LONGEST_NAME = 96


@contextmanager
def claimed(folder: Path, config: DictConfig, resume: str | None = None) -> Iterator[None]:
    """Hold the folder for one run. Another run's files move aside, and back if this one saves nothing.

    Args:
        resume: the checkpoint that the run carries on from. If it is the folder's own, so are the files.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with _naming_a_full_disk(folder), _locked(folder):
        for name in _RESULTS:  # Drafts that a kill left.
            for draft in (folder / name).parent.glob(f".{Path(name).name}.*.tmp"):
                draft.unlink()
        own = resume is not None and (folder / LAST).exists() and (folder / LAST).samefile(resume)
        with _set_aside(folder, [] if own else _run_files(folder)):
            _save_config(folder, config)
            if not own:
                _name_run(folder)
            yield


def write_result(folder: Path, result: dict[str, Any], settings: Settings) -> None:
    """Write result.json. JSON has no infinity and no NaN, so a figure becomes null, and a setting text."""
    entries = json.loads(json.dumps(result), parse_constant=lambda _: None)
    entries["settings"] = json.loads(json.dumps(asdict(settings), default=str), parse_constant=str)
    with atomic_write(folder / "result.json") as file:
        file.write(json.dumps(entries, indent=1).encode())


def announce_saved(folder: Path, *more: str) -> None:
    """Print which of a run's files are in its folder."""
    names = [
        name for name in ("policy.pt", "result.json", VIDEO, LAST.as_posix()) if (folder / name).exists()
    ]
    print(f"Saved in {folder}: {listing([*names, *more])}.", flush=True)


def events_folder(folder: Path) -> Path:
    """Return the folder of the events of the run in `folder`: its named subfolder, or else `folder`."""
    return next((mark.parent for mark in folder.glob(f"*/{_MARK}")), folder)


def _name_run(folder: Path) -> None:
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


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. The operating system holds it for the process, so a kill releases it."""
    with ExitStack() as held:
        # A folder that takes no file fails here, and is not mistaken for one that takes no lock.
        with tempfile.TemporaryFile(dir=folder) as spare:
            try:
                # Some network drives cannot lock even a file that nobody else has. filelock would take that
                # for a lock in use, or fall back on one that outlives a killed run.
                if sys.platform != "win32":
                    import fcntl

                    fcntl.flock(spare.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
                held.enter_context(FileLock(folder / ".lock", timeout=0))
            except Timeout:
                raise ValueError(
                    f"Another run is using {folder}; wait for it to end, or choose another hydra.run.dir."
                ) from None
            except OSError as error:
                warn(
                    f"{folder} cannot be locked ({error.strerror or error}), so nothing keeps a second run "
                    "out of it. Give each run a folder of its own."
                )
        yield


@contextmanager
def _naming_a_full_disk(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _FULL or not error.strerror:
            raise
        # From TensorBoard's writer, which names no file.
        raise OSError(
            f"Cannot write in {folder} ({error.strerror}); free some space there, or choose another folder."
        ) from error


def _run_files(folder: Path) -> list[Path]:
    files = [path for pattern in _FILES for path in folder.glob(pattern)]
    events = events_folder(folder)
    return files if events == folder else [*files, events]


@contextmanager
def _set_aside(folder: Path, files: list[Path]) -> Iterator[None]:
    if not any(path.name != ".hydra" for path in files):
        yield
        return
    aside = folder / f"replaced-{time.strftime('%Y-%m-%d_%H-%M-%S')}_{time.time_ns() // 1000 % 10**6:06}"
    places = {path: aside / path.name for path in files}
    checkpoint = folder / LAST
    if checkpoint in places:
        places[checkpoint] = checkpoint.with_name(f"{aside.name}.ckpt")
    aside.mkdir()
    for path, place in places.items():
        path.rename(place)
    try:
        yield
    except BaseException:
        if not any((folder / name).exists() for name in _RESULTS):
            for path in _run_files(folder):
                if path.is_dir():
                    shutil.rmtree(path)
                else:
                    path.unlink()
            for path, place in places.items():
                place.rename(path)
            aside.rmdir()
        raise
    finally:
        if aside.exists():
            moved = f", and its checkpoint in {places[checkpoint]}" if checkpoint in places else ""
            print(f"The files of the earlier run in this folder are now in {aside}{moved}.")


def _save_config(folder: Path, config: DictConfig) -> None:
    """Write what Hydra would. Hydra does so before the job starts, and thus over another run's files."""
    if not HydraConfig.initialized() or HydraConfig.get().output_subdir is not None:
        return
    (folder / ".hydra").mkdir(exist_ok=True)
    records = {
        "config": config,
        "hydra": HydraConfig.instance().cfg,
        "overrides": HydraConfig.get().overrides.task,
    }
    for name, record in records.items():
        (folder / ".hydra" / f"{name}.yaml").write_text(OmegaConf.to_yaml(record), encoding="utf-8")

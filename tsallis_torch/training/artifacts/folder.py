"""Claim a run's folder: keep a second run out, and keep what an earlier run left there."""

import errno
import json
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.messages import listing
from tsallis_torch.training.artifacts.events import events_folder, name_run
from tsallis_torch.training.artifacts.lock import locked
from tsallis_torch.training.settings import Settings

LAST = Path("checkpoints", "last.ckpt")
VIDEO = "episode.gif"
_RESULTS = (str(LAST), "policy.pt", "result.json")
_FILES = (*_RESULTS, VIDEO, "fit.png", "controller.[ch]", "hparams.yaml", "events.out.tfevents.*", ".hydra")
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def claimed(folder: Path, config: DictConfig, resume: str | None = None) -> Iterator[None]:
    """Hold the folder for one run. Another run's files move aside, and back if this one saves nothing.

    Args:
        resume: the checkpoint that the run carries on from. If it is the folder's own, so are the files.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with _naming_a_full_disk(folder), locked(folder):
        for name in _RESULTS:  # Drafts that a kill left.
            for draft in (folder / name).parent.glob(f".{Path(name).name}.*.tmp"):
                draft.unlink()
        own = resume is not None and (folder / LAST).exists() and (folder / LAST).samefile(resume)
        with _set_aside(folder, [] if own else _run_files(folder)):
            _save_config(folder, config)
            if not own:
                name_run(folder)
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

"""Read a checkpoint, and work out the settings with which its run carries on."""

import hashlib
import os
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path, PurePath
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import OmegaConf

from tsallis_torch._common.files import load_checked
from tsallis_torch.training import CONFIG_FOLDER
from tsallis_torch.training.folder import LAST
from tsallis_torch.training.settings import GYM, Settings

_NEWEST_VERSION = 4

# The keys that a resumed run may change. It keeps every other, or it would not be the same run.
_FREE = ("iterations", "checkpoint_every", "trainer", "resume", "data")
_SCORING_KEYS = ("problem.episodes", "problem.video")


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Return a checkpoint's contents, or raise ValueError if it is not one that this release can use."""
    if not path.is_file():
        raise ValueError(f"There is no checkpoint at {path}; give resume= a run's folder or its last.ckpt.")
    try:
        checkpoint = load_checked(path)
    except ValueError:
        checkpoint = None
    needed = {"experiment", "format_version", "settings", "fingerprint"}
    if not isinstance(checkpoint, dict) or not needed <= checkpoint.keys():
        raise ValueError(f"{path} is damaged, or is no training checkpoint; give resume= a run's last.ckpt.")
    if checkpoint["format_version"] not in range(1, _NEWEST_VERSION + 1):
        raise ValueError(
            f"{path} has format_version {checkpoint['format_version']}, and this release reads up to "
            f"{_NEWEST_VERSION}; upgrade tsallis-torch."
        )
    problem = checkpoint["settings"]["problem"]
    if problem.get("_target_") == GYM:  # Keys that came later take their defaults.
        config: Any = OmegaConf.to_container(OmegaConf.load(CONFIG_FOLDER / "problem/gym.yaml"))
        checkpoint["settings"]["problem"] = config["problem"] | problem
    checkpoint.setdefault("curve_step", checkpoint["experiment"]["iteration"])
    return checkpoint


def resumed_settings(asked: Settings, overrides: Sequence[str]) -> tuple[Settings, dict[str, Any]]:
    """Return the settings of the run that `asked.resume` names, as far as overridden, and its checkpoint."""
    path = Path(str(asked.resume)).expanduser()
    path = path / LAST if path.is_dir() else path
    checkpoint = read_checkpoint(path)
    saved = Settings(**checkpoint["settings"])
    typed = dict(override.lstrip("+~").partition("=")[::2] for override in overrides)
    experiment = typed.pop("experiment", "null")
    keys = set(typed)
    if experiment != "null":
        keys.update(_keys_of(experiment, asked))
    scoring = _SCORING_KEYS if saved.problem.get("_target_") == GYM else ()
    for key in sorted(keys):
        old, new = _look_up(saved, key), _look_up(asked, key)
        if key.partition(".")[0] not in _FREE and key not in ("problem.data", *scoring) and old != new:
            cause = "that key" if key in typed else f"experiment={experiment}"
            raise ValueError(
                f"The run to resume had {key}={old}, not {new}; drop {cause}, or start a new run."
            )
    changes: dict[str, Any] = {key: getattr(asked, key) for key in keys.intersection(_FREE)}
    trainer = {
        name: value
        for name, value in asked.trainer.items()
        if any(key.split(".")[:2] in (["trainer"], ["trainer", name]) for key in keys)
    }
    changes.update(resume=str(path), trainer=saved.trainer | trainer)
    settings = replace(saved, **changes)
    if "data" in settings.problem and keys & {"data", "problem.data"}:
        settings.data = settings.problem["data"] = asked.problem.get("data", asked.data)
    for key in keys.intersection(scoring):
        settings.problem[key.removeprefix("problem.")] = _look_up(asked, key)
    if fingerprint(settings.problem.get("data")) != checkpoint["fingerprint"]:
        raise ValueError(
            f"data={settings.data} is missing, or is not what the run to resume learned from; "
            "give data= that file."
        )
    return settings, checkpoint


def resume_command(folder: PurePath) -> str:
    """Return the command that carries on the run in `folder`, in that folder."""
    words = ["python", sys.argv[0]] if sys.argv[0].endswith(".py") else ["tsallis-train"]
    place = folder.as_posix()  # To Hydra a backslash is an escape, and Windows takes either slash.
    if not re.fullmatch(r"[\w./:-]+", place, re.ASCII):
        # Hydra reads a comma, a bracket or an accent only inside quotes of its own.
        place = QuotedString(place, Quote.single).with_quotes()
    words += [f"resume={place}", f"hydra.run.dir={place}"]
    return " ".join(map(_quoted, words))


def _quoted(word: str) -> str:
    """Return the word in quotes if it needs any. Double quotes are the only ones that cmd.exe knows."""
    # shlex.quote is always right in a POSIX shell, but writes each of Hydra's quotes as five.
    if os.name != "nt" and re.search(r'["$`!\\]', word):
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w./:=\\-]+", word, re.ASCII) else f'"{word}"'


def fingerprint(data: Any) -> str:
    """Return a hash of the files that `data` names, so that they may move but not change."""
    if isinstance(data, list):
        return " ".join(map(fingerprint, data))
    if not os.path.isfile(path := os.path.expanduser(str(data))):
        return str(data)
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _keys_of(experiment: str, asked: Settings) -> list[str]:
    """Return the keys that an experiment sets. One that brings in other configs may set any."""
    sources = HydraConfig.get().runtime.config_sources if HydraConfig.initialized() else []
    for folder in (CONFIG_FOLDER, *(Path(source.path) for source in sources)):
        if (path := folder / "experiment" / f"{experiment.removesuffix('.yaml')}.yaml").is_file():
            overlay = OmegaConf.to_container(OmegaConf.load(path))
            if isinstance(overlay, dict) and "defaults" not in overlay:
                return list(_leaves(overlay))
    return [key for key in _leaves(asdict(asked)) if key.partition(".")[0] not in _FREE]


def _leaves(config: dict[Any, Any], prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"


def _look_up(settings: Settings, key: str) -> Any:
    value: Any = asdict(settings)
    for part in ("problem._target_" if key == "problem" else key).split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value

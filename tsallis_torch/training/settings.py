"""A run's settings, typed and checked. Their defaults live in conf/."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_dir
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, MissingMandatoryValue, ValidationError

from tsallis_torch._common.arguments import check_count, check_positive
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.learning.loop import MOST_ITERATIONS, MOST_SAMPLES
from tsallis_torch.training import CONFIG_FOLDER

GYM = "tsallis_torch.training.problems.gym"  # Its data is an id, and no path.
_CHOICES = {"entropy": ("tsallis", "shannon", "none"), "mode": ("online", "offline")}
_LIMITS = {"iterations": MOST_ITERATIONS, "samples": MOST_SAMPLES, "lookahead": 10_000}
_NEEDED_BY_TRAINER = ("accelerator", "log_every_n_steps", "enable_progress_bar")


@dataclass
class Settings:
    """The keys of conf/config.yaml."""

    problem: dict[str, Any]
    data: Any
    entropy: str
    q: float
    tau: Any
    exploration_ratio: float
    exploration_radius: Any
    gamma: float | None
    mode: str
    estimator: str
    initial_theta: float | None
    beta: float
    iterations: int
    samples: int
    horizon: int
    state_radius: Any
    carry_on: bool
    seed: int
    resume: str | None
    checkpoint_every: int
    trainer: dict[str, Any]
    # Keys that older checkpoints lack have their defaults here too.
    noise: str = "any"
    model: str = "linear"
    lookahead: int = 20
    evaluate: str | None = None
    actor: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(
                    f"{name}={getattr(self, name)} is unknown; choose one of {', '.join(choices)}."
                )
        for name, most in _LIMITS.items():
            check_count(name, getattr(self, name), most=most)
        check_count("checkpoint_every", self.checkpoint_every)
        if missing := [key for key in _NEEDED_BY_TRAINER if key not in self.trainer]:
            raise ValueError(f"trainer.{missing[0]} cannot be removed; give it another value.")
        if self.initial_theta is not None:
            check_positive("initial_theta", self.initial_theta)

    @property
    def shows_progress(self) -> bool:
        return bool(self.trainer.get("enable_progress_bar", True))

    def check_data(self) -> None:
        """Raise ValueError unless `data` is given just if the problem reads it."""
        if self.data is not None and "data" not in self.problem:
            raise ValueError(
                f"This problem would ignore data={self.data}; add problem=series, market, lq, logged or gym."
            )
        if self.problem.get("data", "") is None:
            raise ValueError("This problem needs its data: add data=FILE or, for problem=gym, data=ID.")

    @property
    def exploration(self) -> Exploration:
        """The exploration that `entropy` and its keys ask for."""
        q = {"tsallis": self.q, "shannon": 1.0, "none": None}[self.entropy]
        return Exploration(q, self.tau, self.exploration_radius, self.exploration_ratio)


def read_settings(config: DictConfig) -> Settings:
    """Return the settings in a composed config, or raise ValueError naming the key at fault."""
    try:
        plain = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        settings = cast(Settings, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(Settings), plain)))
    except MissingMandatoryValue as error:
        raise ValueError(f"{error.full_key} has no value; add {error.full_key}=VALUE.") from None
    except ConfigKeyError as error:
        raise ValueError(f"{error.full_key} is no setting; --help lists them.") from None
    except ValidationError as error:
        raise ValueError(f"{error.full_key}: {str(error).splitlines()[0]}.") from None
    if HydraConfig.initialized() and HydraConfig.get().job.chdir:
        _anchor_paths(settings, Path(HydraConfig.get().runtime.cwd))
    return settings


def _anchor_paths(settings: Settings, origin: Path) -> None:
    """Make paths mean what they did in the folder where the user typed them, which Hydra has left."""

    def anchored(value: Any, always: bool) -> Any:
        if isinstance(value, list):
            return [anchored(item, always) for item in value]
        if not isinstance(value, str):
            return value
        path = origin / os.path.expanduser(value)
        return str(path) if always or os.path.exists(path) else value

    # The data of a user's simulator, or of the run to resume, may be a name that is no path.
    target = str(settings.problem.get("_target_"))
    is_file = target.startswith("tsallis_torch.") and target != GYM and not settings.resume
    settings.resume = anchored(settings.resume, always=True)
    settings.evaluate = anchored(settings.evaluate, always=True)
    settings.data = anchored(settings.data, always=is_file)
    if "data" in settings.problem:
        settings.problem["data"] = anchored(settings.problem["data"], always=is_file)


def compose_config(*overrides: str) -> DictConfig:
    """Return the config that `python train.py` composes from these overrides."""
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        return compose("config", list(overrides))

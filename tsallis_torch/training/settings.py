"""A run's settings, typed and checked. Their defaults live in conf/."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_dir
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, MissingMandatoryValue, ValidationError

from tsallis_torch.learning.exploration import Exploration, check_positive

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout keeps them beside it.
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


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

    def __post_init__(self) -> None:
        for name, choices in (("entropy", ("tsallis", "shannon", "none")), ("mode", ("online", "offline"))):
            if getattr(self, name) not in choices:
                raise ValueError(
                    f"{name}={getattr(self, name)} is unknown; choose one of {', '.join(choices)}."
                )
        for name in ("iterations", "samples", "checkpoint_every"):
            check_positive(name, getattr(self, name))
        if self.initial_theta is not None:
            check_positive("initial_theta", self.initial_theta)

    @property
    def exploration(self) -> Exploration:
        """The exploration that `entropy` and its keys ask for."""
        q = {"tsallis": self.q, "shannon": 1.0, "none": None}[self.entropy]
        return Exploration(q, self.tau, self.exploration_radius, self.exploration_ratio)


def read_settings(config: DictConfig) -> Settings:
    """Return the settings in a composed config, or raise ValueError naming the key at fault."""
    try:
        plain = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        return cast(Settings, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(Settings), plain)))
    except MissingMandatoryValue as error:
        raise ValueError(f"{error.full_key} has no value; add {error.full_key}=VALUE.") from None
    except ConfigKeyError as error:
        raise ValueError(f"{error.full_key} is no setting; --help lists them.") from None
    except ValidationError as error:
        raise ValueError(f"{error.full_key}: {str(error).splitlines()[0]}.") from None


def compose_config(*overrides: str) -> DictConfig:
    """Return the config that `python train.py` composes from these overrides."""
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        return compose("config", list(overrides))

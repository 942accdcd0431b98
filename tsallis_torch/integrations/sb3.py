"""Stable-Baselines3's soft actor-critic, with a bounded q-Gaussian actor and the Tsallis entropy.

The training loop, the critics, the tuning of the temperature and the saved file are all SAC's own. Only
the actor is new: SAC asks it for an action and a log density, and it answers with minus its entropy.
"""

import functools
import inspect
import math
import weakref
from typing import Any, ClassVar

from torch import Tensor

from tsallis_torch._common.warnings import warn
from tsallis_torch.entropy import QGaussian
from tsallis_torch.entropy.constants import support_radius
from tsallis_torch.entropy.q_functions import log_q_exp
from tsallis_torch.entropy.sampling import standard_sample
from tsallis_torch.modules.head import QGaussianHead

try:
    from stable_baselines3 import SAC
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import BasePolicy
    from stable_baselines3.common.preprocessing import get_action_dim
    from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, CombinedExtractor, NatureCNN
    from stable_baselines3.common.type_aliases import PyTorchObs
    from stable_baselines3.sac.policies import Actor, SACPolicy
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f'TsallisSAC needs {error.name}; in the checkout of tsallis-torch, run pip install ".[sb3]".',
        name=error.name,
    ) from error

__all__ = ["TsallisSAC"]

# The Tsallis entropy is a power of the policy's volume, so with many actions one narrow policy could swamp
# the critics or overflow. Where it is this many times as steep as at the target, it goes on as a line.
_STEEPEST = 100.0
_FORMAT_VERSION = 1

# The algorithm that trains each actor. It is kept out of the actor, so that copying or pickling one is cheap.
_ALGORITHMS: "weakref.WeakKeyDictionary[_Actor, weakref.ref[BaseAlgorithm]]" = weakref.WeakKeyDictionary()


def _calling_algorithm() -> BaseAlgorithm | None:
    """Return the algorithm whose method is running, if any.

    SB3 tells a policy nothing of the algorithm that builds it, and after `SAC.load` that is a plain SAC,
    which runs none of our code. Only the call stack links the two.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if isinstance(caller := frame.f_locals.get("self"), BaseAlgorithm):
            return caller
        frame = frame.f_back
    return None


class _Actor(Actor):
    """SAC's actor with a QGaussianHead on [-1, 1], the range that SB3 maps onto the action space."""

    _last_target: float | str = "auto"  # For an actor that is copied, or outlives its algorithm.

    def __init__(self, *args: Any, q: float = 0.8, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        n = get_action_dim(self.action_space)
        self.head = QGaussianHead([self.features_dim, *self.net_arch][-1], n, q, low=-1, high=1)
        del self.mu, self.log_std
        self.action_dist = None  # type: ignore[assignment]
        if (algorithm := _calling_algorithm()) is not None:
            self.follow(algorithm)

    def follow(self, algorithm: BaseAlgorithm) -> None:
        """Take `target_entropy` from this algorithm from now on."""
        _ALGORITHMS[self] = weakref.ref(algorithm)
        self._last_target = self.target_entropy

    @property
    def target_entropy(self) -> float:
        """The algorithm's own target, around which the bonus is measured."""
        target = getattr(self._algorithm(), "target_entropy", self._last_target)
        return -float(self.head.action_dim) if target == "auto" else float(target)

    @target_entropy.setter
    def target_entropy(self, target: float) -> None:
        self._last_target = target
        if (algorithm := self._algorithm()) is not None:
            algorithm.target_entropy = float(target)  # type: ignore[attr-defined]

    def get_action_dist_params(self, obs: PyTorchObs) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """Return the mean and the log standard deviation of the action itself, as nothing squashes it."""
        mean, std = self.head.moments(self._latent(obs))
        return mean, std.log(), {}

    def distribution(self, obs: PyTorchObs) -> QGaussian:
        """Return the distribution of the action, scaled to [-1, 1]."""
        return self.head.distribution(self._latent(obs))

    def forward(self, obs: PyTorchObs, deterministic: bool = False) -> Tensor:
        mean, std = self.head.moments(self._latent(obs))
        return mean if deterministic else mean.addcmul(std, standard_sample(self.head.q, mean.shape, mean))

    def action_log_prob(self, obs: PyTorchObs) -> tuple[Tensor, Tensor]:
        """Return a sampled action and, where SAC expects its log density, minus the exact Tsallis entropy.

        That is H_q times a positive constant, plus another. They give it SAC's value and slope at the
        target, so `ent_coef` and `target_entropy` keep their scale for every q and number of actions.
        """
        mean, std = self.head.moments(self._latent(obs))
        q = self.head.q
        target = self.target_entropy
        # The log volume of the policy, counting the widest that fits as the whole range, of length 2.
        log_volume = (2 * support_radius(q, self.head.action_dim) * std).log().sum(-1)
        shortfall = target - log_volume
        curved = shortfall.clamp(max=math.log(_STEEPEST) / (1 - q))
        penalty = log_q_exp(curved, q).add(shortfall - curved, alpha=_STEEPEST) - target
        return mean.addcmul(std, standard_sample(q, mean.shape, mean)), penalty

    def _algorithm(self) -> BaseAlgorithm | None:
        return _ALGORITHMS[self]() if self in _ALGORITHMS else None

    def _latent(self, obs: PyTorchObs) -> Tensor:
        return self.latent_pi(self.extract_features(obs, self.features_extractor))

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), "q": self.head.q}


class _MlpPolicy(SACPolicy):
    """SAC's policy around that actor. Saved models name this class and the next two, so they cannot move."""

    actor: _Actor

    def __init__(self, *args: Any, q: float = 0.8, **kwargs: Any) -> None:
        self.q = q
        super().__init__(*args, **kwargs)

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> _Actor:
        arguments = self._update_features_extractor(self.actor_kwargs, features_extractor)
        return _Actor(**arguments, q=self.q).to(self.device)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), "q": self.q}


class _CnnPolicy(_MlpPolicy):
    __init__ = functools.partialmethod(_MlpPolicy.__init__, features_extractor_class=NatureCNN)


class _MultiInputPolicy(_MlpPolicy):
    __init__ = functools.partialmethod(_MlpPolicy.__init__, features_extractor_class=CombinedExtractor)


class TsallisSAC(SAC):
    """Soft actor-critic whose actions are q-Gaussian, and lie in the action space with no tanh or clipping.

    Args:
        policy: "MlpPolicy", "CnnPolicy" or "MultiInputPolicy".
        *args: As for SAC.
        q: The entropic index, 0 <= q < 1.
        **kwargs: As for SAC, but for `use_sde`.

    Examples:
        >>> from tsallis_torch.integrations.sb3 import TsallisSAC
        >>> model = TsallisSAC("MlpPolicy", "Pendulum-v1", q=0.8, buffer_size=1000)
        >>> model = model.learn(102)  # Swinging the pendulum up takes thousands of steps.
        >>> action, _ = model.predict(model.observation_space.sample())
        >>> action in model.action_space
        True
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "MlpPolicy": _MlpPolicy,
        "CnnPolicy": _CnnPolicy,
        "MultiInputPolicy": _MultiInputPolicy,
    }
    actor: _Actor

    def __init__(self, policy: str | type[SACPolicy], *args: Any, q: float = 0.8, **kwargs: Any) -> None:
        if not 0 <= q < 1:
            raise ValueError(f"q={q} does not give bounded actions; choose 0 <= q < 1, or use SAC for q = 1.")
        policy = next((name for name, stock in SAC.policy_aliases.items() if stock is policy), policy)
        if not isinstance(policy, str) and not issubclass(policy, _MlpPolicy):
            raise ValueError(
                f"policy={policy.__name__} has no q-Gaussian actor; pass one of {list(self.policy_aliases)}, "
                "and shape its networks with policy_kwargs."
            )
        kwargs["policy_kwargs"] = {"q": q, **(kwargs.get("policy_kwargs") or {})}
        if (other := kwargs["policy_kwargs"]["q"]) != q:
            raise ValueError(f"policy_kwargs has q={other}; pass q to TsallisSAC itself.")
        self.format_version = _FORMAT_VERSION  # SB3 saves every attribute, and restores it before the setup.
        super().__init__(policy, *args, **kwargs)

    @property
    def q(self) -> float:
        """The entropic index."""
        return self.actor.head.q

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        """Take gradient steps as SAC does, after a warning if no policy can reach `target_entropy`."""
        self.actor.follow(self)  # The policy may be a copy, or another model's.
        widest = self.actor.head.action_dim * math.log(2)
        if self.ent_coef_optimizer is not None and self.actor.target_entropy >= widest:
            warn(
                f"target_entropy={self.target_entropy} is out of reach, so the temperature will grow without "
                f"end; choose a target below {widest:.3g}, where the actions fill their whole range."
            )
        super().train(gradient_steps, batch_size)

    def _setup_model(self) -> None:
        if self.format_version != _FORMAT_VERSION:
            raise ValueError(
                f"The model has format_version {self.format_version}, and this release reads "
                f"{_FORMAT_VERSION}; upgrade tsallis-torch."
            )
        if not issubclass(self.policy_class, _MlpPolicy):
            raise ValueError("This SAC model has no q-Gaussian actor; open it with SAC.load.")
        if self.use_sde:
            raise ValueError("use_sde=True adds unbounded Gaussian noise; leave it off, or use SAC.")
        super()._setup_model()

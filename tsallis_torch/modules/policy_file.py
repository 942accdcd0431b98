"""The policy file: a versioned dictionary of tensors that loads without running code."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from tsallis_torch._common.arguments import check_finite
from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.torch_files import load_checked
from tsallis_torch.modules.actor import Actor
from tsallis_torch.modules.controller import Controller
from tsallis_torch.modules.dynamics import DynamicsEnsemble
from tsallis_torch.modules.mpc import MPC
from tsallis_torch.modules.nonlinear_controller import NonlinearController
from tsallis_torch.modules.policy import QGaussianPolicy

Stored = dict[str, Any]

_FORMAT = "tsallis-torch policy"
# A file takes the lowest version that holds all of it, so that earlier releases open what they can obey.
_POLICY_VERSION = 1
_CONTROLLER_VERSION = 2
_RATE_LIMITS_VERSION = 3
_MPC_VERSION = 4
_ACTOR_VERSION = 5
_MODEL_VERSION = 6
_LIMITED_MPC_VERSION = 7
_NONLINEAR_VERSION = 8
_PARAMETERS = ("gain", "bias", "log_std", "coupling")
_MPC_OPTIONS = ("steps", "q", "tau", "iterations", "weights_q", "seed")
_MPC_TERMS = ("state_low", "state_high", "move_cost", "rate_limits")


def save_policy(policy: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a policy, a controller, an actor, an MPC or a fitted model to `path`, in one step or not at all.

    The file holds no code, so an MPC must plan on a model from `fit_dynamics`, with that model's costs.

    Examples:
        >>> import os, tempfile
        >>> from tsallis_torch import QGaussianPolicy, save_policy
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_policy(QGaussianPolicy(4, 1), f"{folder}/policy.pt")
        ...     os.listdir(folder)
        ['policy.pt']
    """
    writer = next((writer for kind, writer in _WRITERS.items() if isinstance(policy, kind)), None)
    if writer is None:
        kinds = ", ".join(kind.__name__ for kind in _WRITERS)
        raise ValueError(f"policy is a {type(policy).__name__}; pass one of {kinds}.")
    stored: Stored = {"format": _FORMAT, "training": policy.training} | writer(policy)
    _READERS[stored["format_version"]](stored)  # Checks it as loading will.
    with atomic_write(path) as file:
        torch.save(stored, file)


def load_policy(path: str | os.PathLike[str]) -> Any:
    """Return the module that `save_policy` wrote, on the CPU, in its dtype and mode.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is damaged, holds something else, or comes from a newer version.

    Examples:
        >>> import tempfile
        >>> from tsallis_torch import QGaussianPolicy, load_policy, save_policy
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_policy(QGaussianPolicy.from_gain([[0.5]], [[1.0]]), f"{folder}/policy.pt")
        ...     policy = load_policy(f"{folder}/policy.pt")
        >>> policy.eval()([2.0]).tolist()
        [-1.0]
    """
    try:
        stored = load_checked(path)
    except ValueError as error:
        raise ValueError(f"{path} is damaged or is no policy file; pass one from save_policy.") from error
    if not isinstance(stored, dict) or str(stored.get("format")) != _FORMAT:
        raise ValueError(f"{path} is a torch file but no policy file; pass one from save_policy.")
    version = stored.get("format_version")
    if not isinstance(version, int) or version not in _READERS:
        raise ValueError(
            f"{path} has format_version {version}, and this release reads up to {max(_READERS)}; "
            "upgrade tsallis-torch."
        )
    try:
        return _READERS[version](stored).train(stored["training"])
    except (LookupError, OverflowError, TypeError, ValueError, RuntimeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is a damaged policy file ({cause}); save the policy again.") from error


def _write_policy(policy: QGaussianPolicy) -> Stored:
    stored: Stored = {"format_version": _POLICY_VERSION, "q": policy.q}
    for name in _PARAMETERS:
        if (value := getattr(policy, name)) is not None:
            check_finite(f"policy.{name}", value)
            stored |= _copied({name: value})
    return stored


def _read_policy(stored: Stored) -> QGaussianPolicy:
    gain = stored["gain"]
    if not (isinstance(gain, Tensor) and gain.ndim == 2 and gain.is_floating_point()):
        raise ValueError("gain is no matrix of floats")
    # On the meta device, so that loading draws no random numbers.
    policy = QGaussianPolicy(gain.shape[1], gain.shape[0], stored["q"], bias="bias" in stored, device="meta")
    for name, blank in list(policy.named_parameters()):
        value = stored[name]
        if not (isinstance(value, Tensor) and value.shape == blank.shape and value.dtype == gain.dtype):
            raise ValueError(f"{name} is no {gain.dtype} tensor of shape {tuple(blank.shape)}")
        check_finite(name, value)
        setattr(policy, name, nn.Parameter(value))
    return policy


def _write_controller(controller: Controller) -> Stored:
    own = {name: value for name, value in controller.state_dict().items() if "." not in name}
    version = _CONTROLLER_VERSION if controller.rate_limits is None else _RATE_LIMITS_VERSION
    return _write_policy(controller.policy) | {"format_version": version, "controller": _copied(own)}


def _read_controller(stored: Stored) -> Controller:
    return Controller(_read_policy(stored), stored["controller"])


def _write_model(model: DynamicsEnsemble) -> Stored:
    return {"format_version": _MODEL_VERSION, "model": model.stored()}


def _read_model(stored: Stored) -> DynamicsEnsemble:
    for name, value in dict(stored["model"]).items():
        check_finite(name, value)
    return DynamicsEnsemble.from_state_dict(stored["model"])


def _write_mpc(mpc: MPC) -> Stored:
    model: Any = mpc.dynamics
    if not mpc._is_learned:
        raise ValueError(
            "policy is an MPC with functions of your own, and a policy file holds no code; save its "
            "state_dict(), and build the MPC again to load that."
        )
    terms = {name: value for name in _MPC_TERMS if (value := getattr(mpc, name)) is not None}
    return _copied(terms) | {
        "format_version": _LIMITED_MPC_VERSION if terms else _MPC_VERSION,
        "model": model.stored(),
        "limits": [mpc.low.to("cpu", copy=True), mpc.high.to("cpu", copy=True)],
        "final_cost": mpc.final_cost is not None,
        **{name: getattr(mpc, name) for name in _MPC_OPTIONS},
    }


def _read_mpc(stored: Stored) -> MPC:
    model = _read_model(stored)
    return MPC(
        model,
        model.cost,
        limits=stored["limits"],
        final_cost=model.final_cost if stored["final_cost"] else None,
        state_limits=(stored["state_low"], stored["state_high"]) if "state_low" in stored else None,
        move_cost=stored.get("move_cost"),
        rate_limits=stored.get("rate_limits"),
        **{name: stored[name] for name in _MPC_OPTIONS},
    )


def _write_nonlinear(controller: NonlinearController) -> Stored:
    return {"format_version": _NONLINEAR_VERSION, "controller": _copied(controller.state_dict())}


def _read_nonlinear(stored: Stored) -> NonlinearController:
    return NonlinearController.from_state_dict(dict(stored["controller"]))


def _write_actor(actor: Actor) -> Stored:
    sizes = {
        "state_dim": actor.state_dim,
        "action_dim": actor.action_dim,
        "hidden": list(actor.hidden),
        "value_hidden": list(actor.critic.hidden),
    }
    return {"format_version": _ACTOR_VERSION, "sizes": sizes, "actor": _copied(actor.state_dict())}


def _read_actor(stored: Stored) -> Actor:
    tensors = dict(stored["actor"])
    weights = {name: value for name, value in tensors.items() if not name.endswith("_extra_state")}
    for name, value in weights.items():
        check_finite(name, value)
    if len({value.dtype for value in weights.values()}) > 1:
        raise ValueError("the actor's tensors differ in dtype")
    with torch.device("meta"):  # So that loading draws no random numbers, and a false size takes no memory.
        actor = Actor(**stored["sizes"])
    actor.load_state_dict(tensors, assign=True)
    return actor


def _copied(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return copies on the CPU, since torch.save writes the whole storage behind a view."""
    return {name: value.detach().to("cpu", copy=True) for name, value in tensors.items()}


_WRITERS: dict[type, Callable[[Any], Stored]] = {
    QGaussianPolicy: _write_policy,
    Controller: _write_controller,
    NonlinearController: _write_nonlinear,
    Actor: _write_actor,
    MPC: _write_mpc,
    DynamicsEnsemble: _write_model,
}
_READERS: dict[int, Callable[[Stored], nn.Module]] = {
    _POLICY_VERSION: _read_policy,
    _CONTROLLER_VERSION: _read_controller,
    _RATE_LIMITS_VERSION: _read_controller,
    _MPC_VERSION: _read_mpc,
    _ACTOR_VERSION: _read_actor,
    _MODEL_VERSION: _read_model,
    _LIMITED_MPC_VERSION: _read_mpc,
    _NONLINEAR_VERSION: _read_nonlinear,
}

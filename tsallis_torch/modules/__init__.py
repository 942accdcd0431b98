"""The policies, the Q-function and a learned plant as torch modules, and the policy file."""

from tsallis_torch.modules.actor import Actor
from tsallis_torch.modules.c_export import export_c
from tsallis_torch.modules.controller import Controller
from tsallis_torch.modules.dynamics import DynamicsEnsemble
from tsallis_torch.modules.head import QGaussianHead
from tsallis_torch.modules.mpc import MPC
from tsallis_torch.modules.nonlinear_controller import NonlinearController
from tsallis_torch.modules.policy import QGaussianPolicy
from tsallis_torch.modules.policy_file import load_policy, save_policy
from tsallis_torch.modules.q_function import QuadraticQ

__all__ = [
    "MPC",
    "Actor",
    "Controller",
    "DynamicsEnsemble",
    "NonlinearController",
    "QGaussianHead",
    "QGaussianPolicy",
    "QuadraticQ",
    "export_c",
    "load_policy",
    "save_policy",
]

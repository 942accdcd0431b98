"""Notice a launcher that has started several copies of a run which expects to be alone."""

import os

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from tsallis_torch._common.warnings import warn
from tsallis_torch.training.settings import Settings

# Where srun, Open MPI, MPICH and launchers in torch's style count the processes that they start.
_COUNTS = ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "WORLD_SIZE")


def check_launch(settings: Settings, *, parallel: bool) -> None:
    """Refuse torchrun's processes unless they will work together, and warn of any other launcher's.

    The others also serve to start unrelated jobs side by side, so they are not refused.

    Args:
        parallel: whether this kind of run can be shared among workers.
    """
    devices = settings.trainer.get("devices", 1)
    nodes = settings.trainer.get("num_nodes", 1)
    shared = parallel and (devices not in (1, "auto") or nodes != 1)
    if "TORCHELASTIC_RUN_ID" in os.environ and (count := _count("WORLD_SIZE")) > 1:
        sweep = HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN
        started = f"torchrun started {count} processes, and each would do the same job"
        if sweep or not parallel:
            raise ValueError(f"{started}, which cannot be shared; start it without torchrun.")
        if not shared:
            local = _count("LOCAL_WORLD_SIZE", default=count)
            machines = f" trainer.num_nodes={count // local}" if local < count else ""
            raise ValueError(f"{started}; add trainer.devices={local}{machines} to share it.")
    elif not shared and (name := next((name for name in _COUNTS if _count(name) > 1), None)):
        remedy = "Set trainer.devices and trainer.num_nodes to share one." if parallel else "Start only one."
        warn(f"A launcher started {_count(name)} processes ({name}), and each does a whole run. {remedy}")


def _count(name: str, default: int = 1) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdigit() else default

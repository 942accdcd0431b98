"""The `_target_` of `problem=series`, under the name that configs and stored results hold."""

from tsallis_torch.training.runs.series.run import run_series

__all__ = ["run_series"]

"""Read a plant's log: the inputs and outputs of one or more experiments, evenly spaced in time."""

from tsallis_torch.readers.series.read import PlantLog, read_series, series_option

__all__ = ["PlantLog", "read_series", "series_option"]

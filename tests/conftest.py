import json
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# Test workers run side by side, and their matrices are too small to gain from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def reference():
    """Values found by quadrature and value iteration, without the library's closed forms."""
    return json.loads((Path(__file__).parent / "reference.json").read_text())


@pytest.fixture(scope="session")
def train():
    """Run the training program in this process, and return its result.json."""
    from tsallis_torch.training import run
    from tsallis_torch.training.settings import compose_config

    def train(folder, *overrides):
        overrides = ["trainer.enable_progress_bar=false", *overrides]
        run.train(compose_config(*overrides), folder, overrides)
        return json.loads((folder / "result.json").read_text())

    return train

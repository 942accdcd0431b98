"""An ensemble of neural state-space models, fitted to short runs of the log.

An encoder gives each run's first state from the rows before it (Beintema, Toth and Schoukens, 2021).
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss, pad

from tsallis_torch._common.progress import report
from tsallis_torch.identification.record import ScaledLog
from tsallis_torch.identification.soap import Soap
from tsallis_torch.modules.networks import Networks

MEMBERS = 4
PAST_ROWS = 12  # That the encoder reads.
_SPARE_STATES = 2
_MOST_HIDDEN_STATES = 8
_HIDDEN = (24,)
_SIDE_HIDDEN = (16,)
_STEP_SIZE = 0.3  # The networks' outputs are near 1 where a state moves this far in a step.
_LARGEST_STATE = 12.0  # A run that diverges stops here.
_LONGEST_RUN = 32
_RUNS = 48
_RATE = 0.02
_WEIGHT_DECAY = 7e-4
_OBSERVER_DECAY = 0.05
_OUTLIER = 0.05  # The loss is the squared error up to this size, and linear beyond.
_SMALLEST_ERROR = 0.002
_MOST_GROWTH = 10.0


class NeuralModel(nn.Module):
    """x+ = x + dynamics(x, delayed u, d) and y = readout(x), in standard units, for each member.

    The first member never learns from the rows that are held out, so that it can be tested on them.
    """

    def __init__(
        self, record: ScaledLog, order: int, delays: Sequence[int], generator: torch.Generator
    ) -> None:
        super().__init__()
        self.record = record
        self.delays = delays
        self._rows = torch.from_numpy(record.rows).float()
        p, width = record.p, len(record.centre)
        size = min(max(order, p) + _SPARE_STATES, p + _MOST_HIDDEN_STATES)
        self.dynamics = Networks(MEMBERS, size + width - p, size, _HIDDEN)
        self.readout = Networks(MEMBERS, size, p, _SIDE_HIDDEN)
        self.encoder = Networks(MEMBERS, PAST_ROWS * width, size, _SIDE_HIDDEN)
        self.observer_gain = nn.Parameter(0.3 * torch.eye(p, size).repeat(MEMBERS, 1, 1))
        self.float()
        for network in (self.dynamics, self.readout, self.encoder):
            network.randomise(generator)
        # At first, the states are the outputs, and then lags of several speeds on the outputs and the inputs.
        with torch.no_grad():
            self.readout.skip.copy_(torch.eye(size, p))
            self.dynamics.skip[:, :, p:].normal_(0, 0.2, generator=generator)
            self.dynamics.skip[:, p:size, p:] = -torch.linspace(0.2, 1.5, size - p).diag()
            self.dynamics.skip[:, :p, :p] = -0.1 * torch.eye(p)

    def window(self, origins: np.ndarray, offsets: np.ndarray) -> Tensor:
        """Return the rows around each origin, with delayed inputs. A piece's end rows repeat beyond it."""
        record = self.record
        shift = np.zeros(len(record.centre), int)
        shift[record.inputs] = self.delays
        piece = np.searchsorted(record.bounds, origins, "right")[..., None, None]
        at = origins[..., None, None] + offsets[:, None] - shift
        at = at.clip(record.bounds[piece - 1], record.bounds[piece] - 1)
        return self._rows.gather(0, torch.from_numpy(at).flatten(0, -2)).view(at.shape)

    def encode(self, origins: np.ndarray) -> Tensor:
        """Return the states at these rows of the log, (members, runs, states)."""
        past = self.window(origins, np.arange(1 - PAST_ROWS, 1))
        now = past[:, :, -1:]
        states = self.encoder(torch.cat([past[:, :, :-1] - now, now], 2).flatten(2))
        return states + pad(now[:, :, 0, : self.record.p], (0, states.shape[-1] - self.record.p))

    def step(self, x: Tensor, inputs: Tensor) -> Tensor:
        """Return the next states, given [the delayed u; d]."""
        change = self.dynamics(torch.cat([x, inputs], -1))
        return torch.add(x, change, alpha=_STEP_SIZE).clamp(-_LARGEST_STATE, _LARGEST_STATE)

    def run(self, x: Tensor, rows: Tensor, *, observed: bool = False) -> Tensor:
        """Predict the outputs of rows[1:]. If `observed`, each reading then corrects the state."""
        p = self.record.p
        outputs = []
        for inputs, y in zip(rows[:, :, :-1, p:].unbind(2), rows[:, :, 1:, :p].unbind(2), strict=True):
            x = self.step(x, inputs)
            outputs.append(self.readout(x))
            if observed:
                x = torch.baddbmm(x, y - outputs[-1], self.observer_gain)
        return torch.stack(outputs, 2)

    def draw_origins(self, runs: int, rng: np.random.Generator) -> np.ndarray:
        """Return random rows that have a past to encode, (members, runs)."""
        lengths = np.diff(self.record.bounds)
        first = np.minimum(PAST_ROWS + max(self.delays), lengths // 2)
        piece = rng.choice(len(lengths), (MEMBERS, runs), p=(lengths - first) / (lengths - first).sum())
        return self.record.bounds[piece] + rng.integers(first[piece], lengths[piece] - 1)

    def in_log(self, y: Tensor) -> Tensor:
        """Return whether each row of outputs is within a spread of the range that the log showed."""
        low, high = self._rows[:, : self.record.p].aminmax(dim=0)
        return ((low - 1 < y) & (y < high + 1)).all(-1)

    def noise(self, rng: np.random.Generator) -> Tensor:
        """Return the standard deviation of each output's error one step ahead, by its median size."""
        origins = self.draw_origins(512, rng)
        rows = self.window(origins, np.arange(2))
        errors = self.run(self.encode(origins), rows)[:, :, 0] - rows[:, :, 1, : self.record.p]
        return 1.4826 * errors.abs().flatten(0, 1).median(0).values

    def predictable_steps(self, most: int, rng: np.random.Generator) -> int:
        """Return `most`, or fewer steps if by then a small error has grown tenfold in one run of ten."""
        origins = self.draw_origins(64, rng)
        x, rows = self.encode(origins), self.window(origins, np.arange(most + 1))
        nudged = x + _SMALLEST_ERROR * torch.eye(self.record.p, x.shape[-1]).to(x).sum(0)
        gaps = (self.run(nudged, rows) - self.run(x, rows)).abs().amax(-1).flatten(0, 1).quantile(0.9, 0)
        return max(int((gaps.cummax(0).values < _MOST_GROWTH * _SMALLEST_ERROR).sum()), 1)

    def free_run(self, steps: int) -> np.ndarray:
        """Return the first member's outputs for every row, in free runs that restart every `steps`."""
        age = self.record.age
        restarts = age % steps == 0
        origins = np.tile(np.flatnonzero(restarts), (MEMBERS, 1))
        runs = self.run(self.encode(origins), self.window(origins, np.arange(steps + 1)))[0].numpy()
        outputs = self.record.y.copy()
        later = np.flatnonzero(age)
        outputs[later] = runs[restarts.cumsum()[later - 1] - 1, age[later - 1] % steps]
        return outputs


@torch.enable_grad()
def train_model(model: NeuralModel, unseen: np.ndarray, updates: int, rng: np.random.Generator) -> None:
    """Fit the model to runs that grow longer. Each update costs the same, however long the log.

    The runs have an observer, without which a log that was taken under feedback would bias the fit. Its gain
    is penalised, as only a run that is nearly free tells a good model from a bad one.
    """
    record = model.record
    optimiser = Soap(model.parameters(), _RATE, updates)
    hidden = [weight for name, weight in model.named_parameters() if "weight" in name]
    for update in range(updates):
        report(f"learning the model, update {update + 1} of {updates}")
        ahead = np.arange(min(4 + 2 * _LONGEST_RUN * update // updates, _LONGEST_RUN) + 1)
        origins = model.draw_origins(_RUNS, rng)
        rows = model.window(origins, ahead)
        at = (origins[..., None] + ahead[1:]).clip(max=len(unseen) - 1)
        scored = record.age[at] == record.age[origins][..., None] + ahead[1:]
        scored[0] &= ~unseen[at[0]]
        errors = model.run(model.encode(origins), rows, observed=True) - rows[:, :, 1:, : record.p]
        errors = errors * torch.from_numpy(scored)[..., None]
        sizes = huber_loss(errors, torch.zeros_like(errors), reduction="none", delta=_OUTLIER).mean(1)
        # The logarithm weighs each step and output by its own precision, as a likelihood does.
        loss = (sizes + _SMALLEST_ERROR**2).log().mean() / 2
        penalty = _WEIGHT_DECAY * sum(weight.square().sum() for weight in hidden)
        penalty += _OBSERVER_DECAY * model.observer_gain.square().sum()
        optimiser.step(loss + penalty / MEMBERS)
    model.requires_grad_(False)

"""A gain-scheduled controller in velocity form, for a plant's whole range."""

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from tsallis_torch._common.arguments import TensorLike, check_finite
from tsallis_torch.modules._base_controller import BaseController, check_inputs_finite, clip, join
from tsallis_torch.modules.networks import Networks, layer_sizes

# In spreads from the log's mean. A prediction that diverges in a long outage stops here, and stays finite.
FURTHEST_PREDICTION = 20.0


class Memory(NamedTuple):
    """The latest [y; disturbance; the action before] and the trends, in standard units, with a batch axis."""

    levels: Tensor
    trends: Tensor


class NonlinearController(BaseController):
    """Maps a measurement and its own state to an action and its next state, as a `Controller` does.

    `fit_nonlinear_controller` makes one. With each signal in units of its spread in the log:

        u = the last action + error_gains (setpoint - y) + trend_gains trends, within the limits

    The trends are the states of a stable linear filter on the changes of y, the disturbances and the actions.
    They are 0 at rest and the gains on the error never are, so there is no steady error. The network `law`
    gives the gains. For each limit on an output it also gives the largest move toward that limit, which
    overrides the rest. The network `predictor` stands in for lost readings.

    Examples:
        >>> import numpy as np
        >>> from tsallis_torch import fit_nonlinear_controller
        >>> u = np.repeat(np.random.default_rng(0).uniform(0, 1, 100), 10)
        >>> y = np.convolve(u**2, 0.2 * 0.8 ** np.arange(50))[:999]
        >>> controller = fit_nonlinear_controller(y, u[1:], limits=(0, 1), updates=2).controller
        >>> action, state = controller([0.25], setpoint=0.25, applied=[0.5])
        >>> round(action.item(), 3), controller.in_range([0.25], setpoint=3.0).item()
        (0.5, False)
    """

    spread: Annotated[Tensor, "levels"]  # Of [y; disturbance; u] in the log. Later buffers are in its units.
    level_range: Annotated[Tensor, "ends", "levels"]  # The gains stay as they are beyond these levels.
    directions: Annotated[Tensor, "directions", "p"]  # `in_range` checks y along these.
    covered: Annotated[Tensor, "ends", "directions"]  # The least and the most that the log showed along each.
    start: Annotated[Tensor, "n", "affine"]  # From [y; disturbance; 1] to a guess at the steady action.
    decay: Annotated[Tensor, "trends", "trends"]  # trends+ = decay trends + drive (the change of the levels)
    drive: Annotated[Tensor, "trends", "levels"]
    error_signs: Annotated[Tensor, "n", "p"]  # Of the gains on the error. They are 0 for an unsteered output.
    limit_outputs: Annotated[Tensor, "limits", "p"]  # The limits are limit_outputs y <= limit_values.
    limit_values: Annotated[Tensor, "limits"]
    limit_actions: Annotated[Tensor, "limits", "n"]  # For each limit, the unit move that leads toward it.
    output_low: Annotated[Tensor, "p"]  # The same limits, in the user's units.
    output_high: Annotated[Tensor, "p"]

    def __init__(
        self, buffers: Mapping[str, Tensor], law_hidden: Sequence[int], predictor_hidden: Sequence[int]
    ) -> None:
        p, k, n = (len(buffers[name]) for name in ("setpoint", "rest_disturbance", "rest_action"))
        trends, directions, limits = (len(buffers[name]) for name in ("decay", "directions", "limit_values"))
        levels = p + k + n
        sizes = {"levels": levels, "trends": trends, "directions": directions, "limits": limits}
        dtype = torch.as_tensor(buffers["spread"]).dtype
        super().__init__(buffers, dtype, p=p, k=k, n=n, ends=2, affine=p + k + 1, **sizes)
        if not (self.spread > 0).all():
            raise ValueError("spread is not positive")
        self._gain_parts = [(n + limits) * trends, n * p, limits]
        self.law = Networks(1, levels + trends + p, sum(self._gain_parts), law_hidden).to(dtype)
        self.predictor = Networks(1, levels, p * trends, predictor_hidden).to(dtype)

    @classmethod
    def from_state_dict(cls, stored: Mapping[str, Tensor]) -> Self:
        """Return the controller whose `state_dict` this is."""

        def hidden(name: str) -> tuple[int, ...]:
            widths = [np.shape(bias)[-1] for key, bias in stored.items() if key.startswith(f"{name}.bias")]
            return layer_sizes(name, widths[:-1])

        controller = cls(stored, hidden("law"), hidden("predictor"))
        controller.load_state_dict(stored)
        for name, weight in controller.named_parameters():
            check_finite(name, weight)
        return controller

    def in_range(self, y: TensorLike, setpoint: TensorLike = None) -> Tensor:
        """Return whether the log covered both this reading and this setpoint, (...). A NaN is not covered."""
        given = self._read(y, setpoint, {})
        wanted = given["setpoint"] + self.setpoint - self.rest_output
        wanted = torch.where(self.error_signs.abs().sum(0) > 0, wanted, given["y"])
        along = linear(torch.stack([given["y"], wanted]) / self.spread[: self.output_dim], self.directions)
        return ((self.covered[0] <= along) & (along <= self.covered[1])).all(-1).all(0)

    def _step(self, given: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        batch, p = given["y"].shape[:-1], self.output_dim
        rows = {name: part.reshape(-1, part.shape[-1]) for name, part in given.items() if part.shape[-1]}
        y_size, u_size = self.spread[:p], self.spread[-self.action_dim :]
        y = rows["y"] / y_size
        d = rows["disturbance"] / self.spread[p : -self.action_dim] if self.disturbance_dim else y[:, :0]
        wanted = clip(self.setpoint + rows["setpoint"], self.output_low, self.output_high)
        wanted = (wanted - self.rest_output) / y_size
        if "state" in rows:
            levels, trends, last = rows["state"].split([len(self.spread), len(self.decay), len(u_size)], 1)
            before, last = Memory(levels, trends), rows.get("applied", last)
            if "valid" in rows:
                y = torch.where(rows["valid"], y, self._predict(before, join(d, last / u_size)))
        else:  # Take the plant to be at rest, and a lost reading to be at its setpoint.
            if "valid" in rows:
                y = torch.where(rows["valid"], y, wanted)
            guess = u_size * linear(join(y, d), self.start[:, :-1], self.start[:, -1])
            guess = clip(guess, self.low - self.rest_action, self.high - self.rest_action)
            before, last = None, rows.get("applied", guess)
        memory = self._remember(before, join(y, d, last / u_size))
        move = self._move(memory, wanted)
        check_inputs_finite(join(move, *memory, rows["setpoint"]))
        u = clip(self.rest_action + last + u_size * move, *self._bounds(last))
        state = join(*memory, u - self.rest_action)
        return u.reshape(*batch, self.action_dim), state.reshape(*batch, self.state_dim)

    def _remember(self, memory: Memory | None, levels: Tensor) -> Memory:
        """Return the memory one step later. With none, the plant has long been at these levels."""
        if memory is None:
            return Memory(levels, levels.new_zeros(levels.shape[0], len(self.decay)))
        driven = linear(levels - memory.levels, self.drive)
        return Memory(levels, torch.addmm(driven, memory.trends, self.decay.T))

    def _move(self, memory: Memory, setpoint: Tensor) -> Tensor:
        """Return the change of the action, before the action's own limits, in standard units."""
        levels, trends = memory
        y = levels[:, : self.output_dim]
        error = (setpoint - y) * self.error_signs[0].abs()
        # The network's inputs are bounded, and so the gains are.
        inputs = torch.cat([levels.clamp(*self.level_range), torch.cat([trends, error], 1).tanh()], 1)
        gains = self.law(inputs[None]).squeeze(0)
        trend_gains, log_gains, log_limit_gains = gains.split_with_sizes(self._gain_parts, 1)
        moves = _times(trend_gains, trends)
        on_error = _times(log_gains.exp() * self.error_signs.flatten(), error)
        if not len(self.limit_values):
            return moves + on_error
        move, allowed = moves.tensor_split([self.action_dim], 1)
        move = move + on_error
        allowed = allowed + log_limit_gains.exp() * (self.limit_values - linear(y, self.limit_outputs))
        for toward, most in zip(self.limit_actions.split(1), allowed.split(1, 1), strict=True):
            move = move - toward * (linear(move, toward) - most).relu()
        return move

    def _predict(self, memory: Memory, inputs: Tensor) -> Tensor:
        """Return the next y, given the next [disturbance; the action before]."""
        y = memory.levels[:, : self.output_dim]
        levels, trends = self._remember(memory, torch.cat([y, inputs], 1))
        gains = self.predictor(levels.clamp(*self.level_range)[None]).squeeze(0)
        return (y + _times(gains, trends)).clamp(-FURTHEST_PREDICTION, FURTHEST_PREDICTION)

    def _state_widths(self) -> tuple[int, ...]:
        return (len(self.spread) + len(self.decay) + self.action_dim,)


def _times(gains: Tensor, signals: Tensor) -> Tensor:
    """Multiply each row of signals by its own matrix, which comes flattened."""
    return (gains.view(-1, gains.shape[1] // signals.shape[1], signals.shape[1]) * signals[:, None]).sum(2)

"""Write a module as C, for a microcontroller or a PLC. Each kind of module has a file and templates here."""

import os
from collections.abc import Sequence

from torch import nn

from tsallis_torch.modules.actor import Actor
from tsallis_torch.modules.c_export.actor import actor_program
from tsallis_torch.modules.c_export.controllers import controller_program
from tsallis_torch.modules.c_export.writing import write_program
from tsallis_torch.modules.controller import Controller
from tsallis_torch.modules.nonlinear_controller import NonlinearController


def export_c(
    controller: nn.Module,
    path: str | os.PathLike[str],
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    disturbances: Sequence[str] | None = None,
) -> None:
    """Write NAME.c and NAME.h, whose `NAME_step` acts as the controller does in eval mode, in floats.

    An `Actor` has no state, and its function is `void NAME_act(const float *x, float *u)`.

    Args:
        controller: a fitted controller, or an `Actor`.
        path: that of NAME.c. In C's own names, each character that C does not allow becomes `_`.
        outputs: the names of y's columns, or of an actor's x, for the comment at the top of NAME.h.
        inputs: those of u's.
        disturbances: those of the disturbances.

    Examples:
        >>> import tempfile, pathlib, numpy as np
        >>> from tsallis_torch import export_c, fit_controller
        >>> u, noise = np.random.default_rng(0).standard_normal((2, 300))
        >>> y = np.convolve(u, 0.2 * 0.8 ** np.arange(50))[:299] + 0.01 * noise[1:]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     export_c(fit_controller(y, u[1:], R="auto").controller, f"{folder}/heater.c")
        ...     "void heater_step(" in pathlib.Path(folder, "heater.h").read_text()
        True
    """
    is_linear = isinstance(controller, Controller) and controller.policy.bias is None
    if isinstance(controller, Actor):
        program = actor_program(controller)
    elif is_linear or isinstance(controller, NonlinearController):
        program = controller_program(controller)
    else:
        raise ValueError(
            f"controller is a {type(controller).__name__} that cannot be exported; pass fit.controller, "
            "from either kind of fit, or an Actor."
        )
    write_program(program, path, {"outputs": outputs, "inputs": inputs, "disturbances": disturbances})

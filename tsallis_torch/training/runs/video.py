"""Save an episode as an animated GIF, which every browser plays."""

import math
from pathlib import Path
from typing import Any

from PIL import Image
from torch import nn

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.warnings import TsallisWarning, warn
from tsallis_torch.learning.environment import Environment, Transition
from tsallis_torch.training.runs.episodes import Episodes, acting

_LONGEST_SIDE = 360  # pixels
_MOST_FRAMES = 500
_FRAME_SECONDS = 0.05
# Browsers ignore a shorter frame, and a slow process would be dull in real time.
_SHORTEST_FRAME, _LONGEST_FRAME = 0.02, 0.2


def check_rendering(environment: Environment) -> None:
    """Raise ValueError unless the environment can draw a frame, so that a run need not end to find out."""
    try:
        with environment.make(render_mode="rgb_array") as env:
            env.reset(seed=0)
            _frame(env)
    except Exception as error:  # Each graphics library has errors of its own.
        raise ValueError(
            f"problem.video=true needs render_mode=rgb_array, which failed: {error}. With no display, MuJoCo "
            "needs EGL (libegl1 on Debian), or OSMesa and MUJOCO_GL=osmesa. Or else drop problem.video."
        ) from error


def save_video(episodes: Episodes, policy: nn.Module, length: float, path: Path) -> None:
    """Play the first episode again, which took `length` decisions, and save it. A failure only warns."""
    environment = episodes.environment
    try:
        with environment.make(render_mode="rgb_array") as env:
            step_seconds = getattr(env.unwrapped, "dt", 0) or 1 / (env.metadata.get("render_fps") or 20)
            seconds = float(step_seconds) * environment.repeat
            stride = max(round(_FRAME_SECONDS / seconds), math.ceil(length / _MOST_FRAMES), 1)
            stride = min(stride, math.ceil(length / 10))  # A short episode still shows some motion.
            frames = []

            def watch(step: int, outcome: Transition) -> None:
                if step % stride == 0 or outcome.terminated:
                    frames.append(_frame(env))

            episodes.together(acting(policy), [env], episodes.seeds[:1], watch)
        duration = 1000 * min(max(stride * seconds, _SHORTEST_FRAME), _LONGEST_FRAME)
        with atomic_write(path) as file:
            frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0)
    except Exception as error:
        warn(f"No video was saved: {error}", TsallisWarning)


def _frame(env: Any) -> Image.Image:
    if (pixels := env.render()) is None:
        raise ValueError("render() gave no picture")
    frame = Image.fromarray(pixels.astype("uint8"))
    frame.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    return frame

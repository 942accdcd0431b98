"""Compile an exported controller, and call it from Python."""

import ctypes
import subprocess

import numpy as np

STRICT = [
    "gcc",
    "-std=c99",
    "-Wall",
    "-Wextra",
    "-Werror",
    "-pedantic",
    "-Wdouble-promotion",
    "-Wshadow",
    "-O2",
]


def compiled_step(source, name, actions):
    """Return NAME_step of this C file, with a state of its own. None is a null pointer."""
    library = source.with_name("library.so")
    subprocess.run([*STRICT, "-shared", "-fPIC", source, "-o", library], check=True)
    function = getattr(ctypes.CDLL(str(library)), f"{name}_step")
    state = ctypes.create_string_buffer(1 << 16)

    def step(y, setpoint=None, disturbance=None, applied=None):
        arrays = [
            None if v is None else np.array(v, np.float32, ndmin=1)
            for v in (y, setpoint, disturbance, applied)
        ]
        u = np.zeros(actions, np.float32)
        function(state, *(None if array is None else array.ctypes for array in (*arrays, u)))
        return u.astype(float)

    return step

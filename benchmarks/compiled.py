"""Compile an exported controller, and call it from Python."""

import ctypes
import re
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


def stated_bytes(header):
    """Return the bytes of the constants and of a state, as the header gives them."""
    return [int(count) for count in re.findall(r"(\d+) bytes", header.read_text())]


def uno_bytes(source):
    """Return the flash and the static RAM that this C file takes on an Arduino Uno."""
    compiled = source.with_suffix(".o")
    subprocess.run(
        ["avr-gcc", *STRICT[1:], "-mmcu=atmega328p", "-Os", "-c", source, "-o", compiled], check=True
    )
    sections = re.findall(
        r"^\.(\w+)\S* +(\d+)", subprocess.check_output(["avr-size", "-A", compiled], text=True), re.M
    )
    kinds = ("text", "progmem"), ("data", "rodata", "bss")
    return [sum(int(size) for name, size in sections if name in kind) for kind in kinds]


def compiled_act(source, name, actions):
    """Return NAME_act of this C file, as a function from an observation to an action."""
    library = source.with_suffix(".so")
    subprocess.run([*STRICT, "-shared", "-fPIC", source, "-o", library], check=True)
    function = getattr(ctypes.CDLL(str(library)), f"{name}_act")

    def act(x):
        u = np.zeros(actions, np.float32)
        function(np.array(x, np.float32).ctypes, u.ctypes)
        return u

    return act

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
TIMER = """#include <stdio.h>
#include <time.h>
#include "NAME.h"
int main(void) {
    static NAME_state state;
    float setpoint[] = {READINGS}, y[NAME_OUTPUTS], u[NAME_ACTIONS], held[NAME_ACTIONS] = {0};
    clock_t start = clock();
    for (int i = 0; i < 200000; i++) {
        for (int j = 0; j < NAME_OUTPUTS; j++) y[j] = setpoint[j] + 0.01f * (float)(i % 7 - 3);
        for (int j = 0; j < NAME_ACTIONS; j++) held[j] = (float)(i % 5);
        NAME_step(&state, y, setpoint, 0, held, u);
    }
    printf("%g", (double)(clock() - start) / CLOCKS_PER_SEC / 2e5);
    return 0;
}
"""


def step_seconds(source, readings):
    """Return the time of one step of this C file, near these readings."""
    main = TIMER.replace("NAME", source.stem).replace("READINGS", ", ".join(f"{y:e}f" for y in readings))
    source.with_name("main.c").write_text(main)
    subprocess.run([*STRICT, "main.c", source, "-o", "timer"], cwd=source.parent, check=True)
    return float(subprocess.check_output(source.with_name("timer")))


def compiled_step(source, name, actions):
    """Return NAME_step of this C file, with a state of its own. None is a null pointer."""
    library = source.with_name("library.so")
    subprocess.run([*STRICT, "-shared", "-fPIC", source, "-o", library], check=True)
    loaded = ctypes.CDLL(str(library))
    function = getattr(loaded, f"{name}_step")
    state = ctypes.create_string_buffer(1 << 16)

    def step(y, setpoint=None, disturbance=None, applied=None):
        arrays = [
            None if v is None else np.array(v, np.float32, ndmin=1)
            for v in (y, setpoint, disturbance, applied)
        ]
        u = np.zeros(actions, np.float32)
        function(state, *(None if array is None else array.ctypes for array in (*arrays, u)))
        return u.astype(float)

    step.in_range = lambda *both: bool(
        getattr(loaded, f"{name}_in_range")(*(np.array(v, np.float32).ctypes for v in both))
    )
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

"""What programs may rely on. `python -m tests.test_interface` pins additions, and never changes an entry."""

import ast
import inspect
import json
import pickle
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import tsallis_torch
import tsallis_torch.portfolio
from tsallis_torch.cli.allocate import _parser
from tsallis_torch.integrations.sb3 import TsallisSAC
from tsallis_torch.training.settings import CONFIG_FOLDER, compose_config

PINS = Path(__file__).with_name("interface.json")
REQUIRED = "required"


def arguments(name, function):
    """Yield each argument's default, and its position unless it takes only a keyword."""
    yield name, "exists"
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name != "self" and argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            default = argument.default
            yield f"{name}({argument.name})", REQUIRED if default is argument.empty else repr(default)
            if argument.kind != argument.KEYWORD_ONLY:
                yield f"{name}({place})", argument.name


def members(name, kind):
    yield name, "exists"
    for base in reversed([base for base in kind.__mro__ if base.__module__.startswith("tsallis_torch")]):
        for key in [*getattr(base, "__annotations__", ()), *vars(base)]:
            if key in ("__init__", "__new__") or not key.startswith("_"):
                member = getattr(kind, key, None)
                if inspect.isfunction(member) or inspect.ismethod(member):
                    yield from arguments(f"{name}.{key}", member)
                elif not key.startswith("_"):
                    yield f"{name}.{key}", "exists"


def leaves(config, prefix=""):
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", repr(value)


def interface():
    """Yield an entry for each public name, member, argument, flag and config key."""
    public = {"TsallisSAC": TsallisSAC}
    for package in (tsallis_torch, tsallis_torch.portfolio):
        public |= {name: getattr(package, name) for name in package.__all__}
    for name, thing in public.items():
        yield from members(name, thing) if inspect.isclass(thing) else arguments(name, thing)
    for action in _parser()._actions:
        for flag in action.option_strings:
            yield flag, repr(action.default)
            yield from ((f"{flag} {choice}", "exists") for choice in action.choices or ())
    plain = dict(leaves(OmegaConf.to_container(compose_config())))
    yield from ((f"train {key}", value) for key, value in plain.items())
    for path in sorted(CONFIG_FOLDER.glob("*/*.yaml")):
        choice = f"{path.parent.name}={path.stem}"
        for key, value in leaves(OmegaConf.to_container(compose_config(choice))):
            if plain.get(key) != value:
                yield f"train {choice} {key}", value


def breaks(pins, now):
    """Return what is gone or changed, and each new argument that old calls would lack."""
    changed = [key for key, pin in pins.items() if key not in now or pin not in (now[key], REQUIRED)]
    added = [key for key in now.keys() - pins.keys() if now[key] == REQUIRED]
    return changed + [key for key in added if key.partition("(")[0] in pins]


def test_nothing_that_was_released_is_gone_or_changed():
    assert breaks(json.loads(PINS.read_text("utf-8")), dict(interface())) == []


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, c=2: 0, []),
        (lambda a=0, b=1: 0, []),
        (lambda a, b=2: 0, ["f(b)"]),
        (lambda a, *, b=1: 0, ["f(1)"]),
        (lambda a: 0, ["f(b)", "f(1)"]),
        (lambda a, b=1, *, c: 0, ["f(c)"]),
    ],
)
def test_only_additions_pass(new, broken):
    assert breaks(dict(arguments("f", lambda a, b=1: 0)), dict(arguments("f", new))) == broken


def test_importing_the_library_loads_no_program():
    code = "import sys; from tsallis_torch import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[1], text=True)
    assert not {"lightning", "hydra", "pandas", "matplotlib", "scipy", "daqp"} & set(loaded.split())


def test_no_two_classes_share_a_name():
    files = Path(tsallis_torch.__file__).parent.rglob("*.py")
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_bytes())))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_released_import_paths_still_lead_to_the_same_objects():
    from tsallis_torch.learning import fit_controller
    from tsallis_torch.training.problems import Problem, TrainingProblem

    assert fit_controller is tsallis_torch.fit_controller
    assert Problem is TrainingProblem
    assert pickle.loads(b"ctsallis_torch.learning.learner\nFit\n.") is tsallis_torch.Fit


def test_the_papers_problem_has_two_names():
    assert compose_config("problem=paper") == compose_config("problem=portfolio")


if __name__ == "__main__":
    pinned = json.loads(PINS.read_text("utf-8")) if PINS.exists() else {}
    PINS.write_text(json.dumps(dict(interface()) | pinned, indent=0, sort_keys=True) + "\n", "utf-8")

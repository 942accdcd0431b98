"""Any folder can hold a run, be resumed, and be named in the printed command."""

import json
import os
import subprocess
import sys
from pathlib import PurePosixPath, PureWindowsPath
from types import SimpleNamespace

import pytest

from tsallis_torch.training import resuming
from tsallis_torch.training.settings import compose_config

NAMES = ["plain", "a b", "José (2) [x], y=1", "it's", "a&b^c;d#e", "温度"]


@pytest.mark.parametrize("name", ["http_a", "registry", "a::b", "$PATH"])
def test_a_folders_name_is_only_a_name(train, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    train(tmp_path / name, "iterations=1")
    assert train(tmp_path / name, f"resume='{name}'", "iterations=2")["samples"] == 2400
    assert os.listdir() == [name]
    assert len(list((tmp_path / name).glob("events.*"))) == 2


@pytest.mark.parametrize("name", ["last", "best", "https.ckpt"])
def test_a_checkpoints_name_is_only_a_name(train, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    train(tmp_path / "first", "iterations=2")
    (tmp_path / "first/checkpoints/last.ckpt").rename(name)
    train(tmp_path / "rest", f"resume={name}", "iterations=3")
    (events,) = (tmp_path / "rest").glob("events.*")
    assert events.read_bytes().count(b"policy/tau") == 1  # It did not start again.


@pytest.mark.parametrize("name", [*NAMES, 'say "x"', "a'b\"c", "$HOME `x`!", "a\\'b\\"])
def test_the_printed_command_passes_a_posix_shell_and_hydra(monkeypatch, name):
    folder = PurePosixPath("/runs", name)
    monkeypatch.setattr(sys, "argv", ["my code/train.py"])
    echo = f"{sys.executable} -SI -c 'import json, sys; print(json.dumps(sys.argv[1:]))'"
    output = subprocess.check_output(f"{echo} {resuming.resume_command(folder)}", shell=True)
    _, program, resume, place = json.loads(output)
    assert program == "my code/train.py"
    assert compose_config(resume).resume == str(folder)
    assert place == resume.replace("resume", "hydra.run.dir", 1)


def windows_words(command):
    """Split as cmd.exe and the C runtime do, for a command with no escaped quote."""
    assert '\\"' not in command
    assert not set("&^|<>();,") & set("".join(command.split('"')[::2]))
    words, quoted = [""], False
    for character in command:
        if character == '"':
            quoted = not quoted
        elif character == " " and not quoted:
            words.append("")
        else:
            words[-1] += character
    return words


@pytest.mark.parametrize("root", ["C:\\Users", "\\\\server\\share"])
@pytest.mark.parametrize("name", NAMES)
def test_the_printed_command_passes_windows_rules_and_hydra(monkeypatch, root, name):
    folder = PureWindowsPath(root, name, "1")
    monkeypatch.setattr(sys, "argv", ["C:\\my code\\train.py"])
    monkeypatch.setattr(resuming, "os", SimpleNamespace(name="nt"))
    _, program, resume, _ = windows_words(resuming.resume_command(folder))
    assert program == sys.argv[0]
    assert PureWindowsPath(compose_config(resume).resume) == folder

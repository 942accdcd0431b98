"""Install the project into the Python that runs this script, as the Makefile does for .venv.

The first argument is an extra, or "core" for none. The others go to pip.

The versions are those of constraints.txt, if they all have wheels for this platform and this Python. If not,
they are the newest that pyproject.toml allows. A torch that is installed already is never replaced, since it
may be a CPU build that saves a download of gigabytes.
"""

import importlib.metadata
import importlib.util
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Hydra's parser is plain Python, and is published as source alone.
WHEELS_ONLY = ["--only-binary", ":all:", "--no-binary", "antlr4-python3-runtime"]
CUDA_NOTICE = """\
Installing torch. Unless pip is set up to find a CPU build, this downloads about 3 GB, mostly CUDA libraries.
Training needs none of them. To avoid them, press Ctrl-C, install PyTorch's CPU build with {python} -m pip,
as PyTorch's "Get Started" page describes, and run make again."""


def pip_install(arguments: list[str], constraints: list[str]) -> str | None:
    """Run pip, and return its complaint if it fails."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "constraints.txt")
        path.write_text("\n".join(constraints), "utf-8")
        command = [sys.executable, "-m", "pip", "install", "--constraint", str(path), *arguments]
        done = subprocess.run(command, cwd=ROOT, stderr=subprocess.PIPE, text=True, errors="replace")
    return done.stderr if done.returncode else None


def install(arguments: list[str], pins: list[str], keep: list[str]) -> None:
    """Install with the `pins`, or else without them. The versions in `keep` hold either way."""
    complaint = pip_install([*WHEELS_ONLY, *arguments], pins + keep)
    if complaint is None:
        return
    cause = next((line for line in complaint.splitlines() if line.startswith("ERROR")), complaint)
    print(f"The versions in constraints.txt cannot be installed here:\n  {cause[:200]}")
    print("Trying the newest that pyproject.toml allows.", flush=True)
    if (complaint := pip_install(["--prefer-binary", *arguments], keep)) is not None:
        sys.exit(f"{complaint}\nCONTRIBUTING.md lists the platforms on which the project installs.")


def is_torch(requirement: str) -> bool:
    return bool(re.match(r"torch[<>=]", requirement))


def main(extra: str, *pip_flags: str) -> None:
    pins = (ROOT / "constraints.txt").read_text("utf-8").splitlines()
    if importlib.util.find_spec("pip") is None:
        subprocess.run([sys.executable, "-m", "ensurepip"], check=True)
    if importlib.util.find_spec("torch") is None:
        if sys.platform == "linux":
            print(CUDA_NOTICE.format(python=sys.executable), flush=True)
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        install([*pip_flags, *filter(is_torch, project["dependencies"])], pins, keep=[])
        importlib.invalidate_caches()
    torch = f"torch=={importlib.metadata.version('torch')}"
    target = "." if extra == "core" else f".[{extra}]"
    print(f"Installing {target} beside {torch}.", flush=True)
    other_pins = [pin for pin in pins if not is_torch(pin)]
    install(["--quiet", *pip_flags, "--editable", target], other_pins, keep=[torch])


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Run the README's Python and commands in order, in the current folder, as a new user would."""

import re
import subprocess
import sys
from pathlib import Path

README = Path(__file__).parents[1] / "README.md"
# These install, need the clone, or serve until they are stopped.
NOT_RUN = ("pip ", "python3 -m venv ", "make ", "tensorboard ")
IN_A_CLONE = "python train.py"  # Elsewhere, the same program is tsallis-train.


def main() -> None:
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", README.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    for language, block in blocks:
        if language == "python":
            print(f"$ python\n{block}", flush=True)
            subprocess.run([sys.executable, "-c", block], check=True)
            continue
        for command in block.replace("\\\n", "").splitlines():
            if not command.startswith(NOT_RUN):
                print(f"$ {command}", flush=True)
                subprocess.run(["bash", "-c", command.replace(IN_A_CLONE, "tsallis-train")], check=True)


if __name__ == "__main__":
    main()

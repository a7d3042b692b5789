"""Compile C test programs against csrc, with every warning and the sanitizers on."""

import subprocess
from pathlib import Path

CSRC = Path(__file__).parents[2] / "csrc"
WARNINGS = ["-std=gnu11", "-Wall", "-Wextra", "-Wshadow", "-Werror"]
HOSTED = "core", "kernels", "graph", "decoder", "store", "linux", "bench"
SANITIZERS = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def sources(*folders):
    return [path for folder in folders for path in sorted((CSRC / folder).glob("*.c"))]


def build(program, output, flags=SANITIZERS, compiler="cc", folders=HOSTED):
    files = [program, *sources(*folders)]
    command = [compiler, *WARNINGS, *flags, f"-I{CSRC}", *files, "-pthread", "-lm", "-o", output]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return output

"""The tests of the C processors again, on an extension that is built with the sanitizers."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from sysconfig import get_path

import pytest

import spikematch
from engine.native import CSRC, HOSTED, sources

HERE = Path(__file__).parent
SANITIZED = "graph", "decoder"
SANITIZERS = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"


def run(*command, **how):
    done = subprocess.run(command, capture_output=True, text=True, **how)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.timeout(600)
def test_the_processors_under_the_sanitizers(tool, tmp_path):
    cc, glue = tool("cc"), tmp_path / "glue.c"
    ignored = shutil.ignore_patterns("*.so")
    package = shutil.copytree(spikematch.__path__[0], tmp_path / "spikematch", ignore=ignored)
    emit = f"from csrc.build_ffi import ffi; ffi.emit_c_code({str(glue)!r})"
    run(sys.executable, "-c", emit, cwd=CSRC.parent)

    # The rest of the engine has such tests of its own, and compiles much faster without.
    compile_ = cc, "-std=gnu11", "-fPIC", f"-I{CSRC}", f"-I{get_path('include')}"
    run(*compile_, "-g", *SANITIZERS, "-c", *sources(*SANITIZED), cwd=tmp_path)
    rest = glue, *sources(*set(HOSTED) - set(SANITIZED)), *tmp_path.glob("*.o")
    extension = package / "engine" / "_native.abi3.so"
    run(*compile_, "-shared", *rest, "-lasan", "-lubsan", "-pthread", "-lm", "-o", extension)

    environment = os.environ | {
        "LD_PRELOAD": run(cc, "-print-file-name=libasan.so").strip(),
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0",
        "PYTHONPATH": str(tmp_path),
        "GRAPH_EXAMPLES_SHARE": os.environ.get("GRAPH_EXAMPLES_SHARE", "0.25"),
    }
    # cffi takes its buffers from calloc, so the sanitizer sees where each ends.
    script = (
        "import sys, pytest, spikematch.engine._native as native\n"
        f"assert native.__file__ == {str(extension)!r}\n"
        "sys.exit(pytest.main(['-qxs', '-p', 'no:cacheprovider', *sys.argv[1:]]))"
    )
    tests = HERE / "test_processors.py", HERE / "test_event_processors.py"
    tests += HERE.parent / "decoder/test_rules.py", HERE.parent / "decoder/test_ripples.py"
    run(sys.executable, "-c", script, *tests, env=environment, cwd=tmp_path)

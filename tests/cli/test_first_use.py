"""With an empty cache of kernels."""

import io
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import pytest

import grabp_dist as gd
from grabp_dist._core import clock, notice

# Numba's own pipeline would give the same kernels, after a far longer wait.
NO_FALLBACK = """
from numba.core.compiler import Compiler

def compile_extra(self, function, stock=Compiler.compile_extra):
    assert not function.__module__.startswith("grabp_dist"), function
    return stock(self, function)

Compiler.compile_extra = compile_extra
"""
# By this clock, each function takes an hour to compile.
SLOW_SOLVE = """
import time
import grabp_dist as gd
from numba.core import event

class Hours(event.Listener):
    count = 0
    def on_start(self, event): pass
    def on_end(self, event): self.count += 1

hours, real = Hours(), time.perf_counter
event.register("numba:run_pass", hours)
time.perf_counter = lambda: real() + 3600 * hours.count
result = gd.solve([[1.0, 1.0], [1.0, -1.0]], [-1.0, -1.0], time_limit=1000)
print(result.status, hours.count > 0)
"""


@pytest.fixture
def python(tmp_path):
    def run(*words, stderr=subprocess.PIPE, **environment):
        settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | environment
        options = {"cwd": tmp_path, "env": settings, "stdout": subprocess.PIPE, "text": True}
        return subprocess.run([sys.executable, *words], stderr=stderr, check=False, **options)

    return run


@pytest.mark.timeout(900)
def test_after_the_command_no_usual_call_compiles(python, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(NO_FALLBACK)
    done = python("-m", "grabp_dist", "compile", PYTHONPATH=str(tmp_path))
    assert (done.returncode, done.stderr) == (0, "")
    assert str(tmp_path / "cache") in done.stdout

    sources = (file.read_text() for file in Path(gd.__file__).parent.rglob("*.py"))
    kernels = [name for text in sources for name in re.findall(r"@\w*kernel\ndef (\w+)", text)]
    cached = [re.split("[.-]", file.name)[1] for file in tmp_path.rglob("*.nbi")]
    assert sorted(cached) == sorted(kernels)

    done = python(str(Path(__file__).with_name("usual_calls.py")))
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def test_the_command_fails_if_it_cannot_keep_the_kernels(python):
    full = "import resource, sys; resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999))"
    done = python("-c", f"{full}\nfrom grabp_dist._cli import main\nsys.exit(main(['compile']))")
    assert done.returncode == 2
    assert re.search("cannot save the kernels .*NUMBA_CACHE_DIR", done.stderr)


def test_a_terminal_is_told_once_and_the_time_limit_is_not_used_up(python):
    def solve():
        reader, terminal = pty.openpty()
        out = python("-c", SLOW_SOLVE, stderr=terminal).stdout
        os.write(terminal, b"end")
        told = os.read(reader, 10_000).decode()
        os.close(reader), os.close(terminal)
        return out.split(), told.count("compiling kernels")

    assert solve() == (["feasible", "True"], 1)
    assert solve() == (["feasible", "False"], 0)


@pytest.mark.parametrize(("module", "count"), [("ipykernel.iostream", 1), ("logging", 0)])
def test_a_notebook_is_told_and_a_log_is_not(monkeypatch, module, count):
    stream = type("Stream", (io.StringIO,), {"__module__": module})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(notice, "is_announced", False)
    for _ in range(2):
        with clock.paused(clock.Wait.COMPILING):
            pass
    assert stream.getvalue().count("compiling kernels") == count

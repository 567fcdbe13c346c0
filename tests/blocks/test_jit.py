"""Numba's cache of compiled kernels."""

import ast
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from grabp_dist import _core, _version
from grabp_dist._blocks import jit

KERNEL = """\
from grabp_dist._blocks.jit import kernel
{imports}

@kernel
def {name}():
    return {value}
"""
COMPILED = ("kernel", "subroutine", "inlined")
CALL = "from grabp_dist._blocks.outer import outer; print(outer(), len(outer.stats.cache_hits))"


@pytest.fixture
def write(tmp_path):
    folder = tmp_path / "grabp_dist" / "_blocks"
    folder.mkdir(parents=True)
    (folder.parent / "__init__.py").touch()
    shutil.copy(_version.__file__, folder.parent)
    shutil.copy(jit.__file__, folder)
    shutil.copytree(Path(jit.__file__).with_name("compiler"), folder / "compiler")
    sources_only = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(_core.__file__).parent, folder.parent / "_core", ignore=sources_only)

    def write(name, value, callee=None):
        imports = f"from grabp_dist._blocks.{callee} import {callee}" if callee else ""
        (folder / f"{name}.py").write_text(KERNEL.format(imports=imports, name=name, value=value))

    return write


def value_and_cache_hits(folder, first="", call=CALL):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-B", "-c", first + call]
    return subprocess.check_output(command, cwd=folder, env=settings, text=True).split()


def test_an_edit_to_a_kernel_in_another_file_is_noticed(tmp_path, write):
    write("outer", "middle()", "middle")
    write("middle", "inner()", "inner")
    write("inner", 1)
    assert value_and_cache_hits(tmp_path) == ["1", "0"]
    assert value_and_cache_hits(tmp_path) == ["1", "1"]
    write("inner", 2)
    assert value_and_cache_hits(tmp_path) == ["2", "0"]


def test_of_processes_that_start_together_only_one_compiles(tmp_path, write):
    write("outer", " + ".join(["1"] * 150))
    meet = (
        "import grabp_dist._blocks.outer, os, time; os.mkdir(f'ready{os.getpid()}')\n"
        "while sum(name.startswith('ready') for name in os.listdir()) < 3: time.sleep(0.001)\n"
    )
    with ThreadPoolExecutor(3) as pool:
        found = pool.map(value_and_cache_hits, [tmp_path] * 3, [meet] * 3)
    assert sorted(found) == [["150", "0"], ["150", "1"], ["150", "1"]]


CONSTANTS = """\
import numpy as np

DIRECT, PASSED_ON, HALVED, BY_MODULE, BY_PATH, OF_CALLEE = {0}, {1}, {2}, {3}, {4}, {5}
TABLE = (0, np.array([{6}]))
UNUSED = {unused}
"""
USERS = {
    "direct": ("from grabp_dist.base import DIRECT", "DIRECT"),
    "passed_on": ("from grabp_dist.relay import PASSED_ON as OTHER", "OTHER"),
    "derived": ("from grabp_dist.relay import DERIVED", "DERIVED"),
    "by_module": ("from grabp_dist import base", "base.BY_MODULE"),
    "by_path": ("import grabp_dist.base", "grabp_dist.base.BY_PATH"),
    "caller": ("from grabp_dist._blocks import callee", "callee.callee()"),
    "table": ("from ..base import TABLE", "TABLE[1][0]"),
}


def test_a_change_to_an_imported_constant_is_noticed_and_one_beside_it_is_not(tmp_path, write):
    package = tmp_path / "grabp_dist"
    (package / "relay.py").write_text("from .base import HALVED, PASSED_ON\nDERIVED = HALVED // 2")
    callee = {"callee": ("from grabp_dist.base import OF_CALLEE", "OF_CALLEE")}
    for name, (imports, value) in (USERS | callee).items():
        text = KERNEL.format(imports=imports, name=name, value=value)
        (package / "_blocks" / f"{name}.py").write_text(text)
    calls = "".join(CALL.replace("outer", name) + "\n" for name in USERS)

    def run(value, unused):
        values = [value, value, 2 * value, value, value, value, value]
        (package / "base.py").write_text(CONSTANTS.format(*values, unused=unused))
        return value_and_cache_hits(tmp_path, call=calls)

    assert run(1, unused=1) == ["1", "0"] * len(USERS)
    assert run(1, unused=2) == ["1", "1"] * len(USERS)
    assert run(2, unused=2) == ["2", "0"] * len(USERS)


def test_a_cache_that_is_full_or_damaged_costs_only_a_compilation(tmp_path, write):
    write("outer", 7)
    disk_is_full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9)); "
    assert value_and_cache_hits(tmp_path, disk_is_full) == ["7", "0"]
    assert value_and_cache_hits(tmp_path) == ["7", "0"]
    for file in (tmp_path / "cache").rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:30])
    assert value_and_cache_hits(tmp_path) == ["7", "0"]
    assert value_and_cache_hits(tmp_path) == ["7", "1"]


def test_without_the_compiler_files_are_read_and_a_solve_says_why_not(tmp_path):
    (tmp_path / "p.csv").write_text("1.5,2.5,3.5\n" * 500_000)

    def grabp(command):
        words = [sys.executable, "-m", "grabp_dist", command, str(tmp_path / "p.csv")]
        settings = os.environ | {"NUMBA_DISABLE_JIT": "1"}
        return subprocess.run(words, env=settings, capture_output=True, text=True, check=False)

    assert "500,000 x 2" in grabp("info").stdout
    assert "error: NUMBA_DISABLE_JIT is set" in grabp("solve").stderr


def test_no_kernel_calls_one_that_may_reorder_its_sums():
    """Its bits would depend on the order in which a process has compiled and loaded kernels."""
    root, free, named = Path(jit.__file__).parents[1], set(), set()
    for file in root.rglob("*.py"):
        source = file.read_text()
        if "_blocks.jit import" not in source:
            continue
        for node in ast.walk(ast.parse(source)):
            marks = {getattr(mark, "id", "") for mark in getattr(node, "decorator_list", ())}
            if marks & {"vector_kernel", "finite_kernel"}:
                free.add(node.name)
            is_row_operation = file.name == "row_ops.py" and isinstance(node, ast.FunctionDef)
            if is_row_operation or any(mark.endswith(COMPILED) for mark in marks):
                calls = (call.func for call in ast.walk(node) if isinstance(call, ast.Call))
                named |= {getattr(callee, "id", None) for callee in calls}
    assert free
    assert "row_sums" in named
    assert not free & named

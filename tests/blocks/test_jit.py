"""Numba's cache of compiled kernels."""

import os
import shutil
import subprocess
import sys

import pytest

from grabp_dist._blocks import jit

KERNEL = """\
from grabp_dist._blocks.jit import kernel
{imports}

@kernel
def {name}():
    return {value}
"""
CALL = "from grabp_dist._blocks.outer import outer; print(outer(), len(outer.stats.cache_hits))"


@pytest.fixture
def write(tmp_path):
    folder = tmp_path / "grabp_dist" / "_blocks"
    folder.mkdir(parents=True)
    (folder.parent / "__init__.py").touch()
    shutil.copy(jit.__file__, folder)

    def write(name, value, callee=None):
        imports = f"from grabp_dist._blocks.{callee} import {callee}" if callee else ""
        (folder / f"{name}.py").write_text(KERNEL.format(imports=imports, name=name, value=value))

    return write


def value_and_cache_hits(folder, first=""):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-B", "-c", first + CALL]
    return subprocess.check_output(command, cwd=folder, env=settings, text=True).split()


def test_an_edit_to_a_kernel_in_another_file_is_noticed(tmp_path, write):
    write("outer", "middle()", "middle")
    write("middle", "inner()", "inner")
    write("inner", 1)
    assert value_and_cache_hits(tmp_path) == ["1", "0"]
    assert value_and_cache_hits(tmp_path) == ["1", "1"]
    write("inner", 2)
    assert value_and_cache_hits(tmp_path) == ["2", "0"]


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

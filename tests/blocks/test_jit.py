"""Numba's cache of compiled kernels."""

import os
import shutil
import subprocess
import sys

from grabp_dist._blocks import jit

KERNEL = """\
from grabp_dist._blocks.jit import kernel
{imports}

@kernel
def {name}():
    return {value}
"""
CALL = "from grabp_dist._blocks.outer import outer; print(outer(), len(outer.stats.cache_hits))"


def test_an_edit_to_a_kernel_in_another_file_is_noticed(tmp_path):
    folder = tmp_path / "grabp_dist" / "_blocks"
    folder.mkdir(parents=True)
    (folder.parent / "__init__.py").touch()
    shutil.copy(jit.__file__, folder)

    def write(name, value, callee=None):
        imports = f"from grabp_dist._blocks.{callee} import {callee}" if callee else ""
        (folder / f"{name}.py").write_text(KERNEL.format(imports=imports, name=name, value=value))

    def value_and_cache_hits():
        settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", CALL]
        return subprocess.check_output(command, cwd=tmp_path, env=settings, text=True).split()

    write("outer", "middle()", "middle")
    write("middle", "inner()", "inner")
    write("inner", 1)
    assert value_and_cache_hits() == ["1", "0"]
    assert value_and_cache_hits() == ["1", "1"]
    write("inner", 2)
    assert value_and_cache_hits() == ["2", "0"]

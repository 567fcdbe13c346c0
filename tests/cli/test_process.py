"""What shows only in a process of its own."""

import os
import subprocess
import sys

import pytest

import grabp_dist as gd

HEAVY = {"dask", "distributed", "h5py", "highspy", "matplotlib", "numba", "rich", "scipy", "zarr"}


def imported_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    return set(done.stdout.decode().splitlines()[-1].split())


def imported_by_command(line):
    return imported_by(f"from grabp_dist._cli import main\nassert main({line.split()}) == 0")


def test_the_import_and_the_help_load_nothing_heavy():
    assert not imported_by("import grabp_dist") & {"numpy", *HEAVY}
    assert not imported_by_command("solve --help") & {"numpy", *HEAVY}


def test_a_small_solve_loads_only_what_it_needs(system):
    assert imported_by_command("solve table.csv -o x.npy") & HEAVY <= {"numba", "scipy"}


def test_version(grabp):
    assert grabp("--version").out == f"grabp {gd.__version__}\n"


@pytest.mark.parametrize(
    "command", ["solve", "project", "check", "convert", "generate", "info", "compile"]
)
def test_help(grabp, command):
    assert command in grabp("--help").out
    assert grabp(f"{command} --help").out.startswith(f"usage: grabp {command} ")


@pytest.mark.parametrize("line", ["--help", "--version", "info table.csv"])
def test_a_closed_pipe_is_no_error(system, line):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-m", "grabp_dist", *line.split()],
        stdout=writer,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONUNBUFFERED": ""},
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")

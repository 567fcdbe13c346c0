import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import zarr

from grabp_dist import load, save
from grabp_dist._core.errors import InputError
from grabp_dist._store.folder import LocalFolder
from tests.store.systems import (
    LAYOUTS,
    A,
    B,
    assert_full_problem,
    assert_rows,
    chunks_of,
    files_in,
)

DAMAGE = {
    "is missing": lambda file: file.unlink(),
    "is truncated|does not match": lambda file: file.write_bytes(file.read_bytes()[:-1]),
    "was altered: it does not": lambda file: file.write_bytes(b"\x99" + file.read_bytes()[1:]),
    "was altered": lambda file: file.write_bytes(file.read_bytes() + b"\0"),
}


def read_everything(path):
    problem = load(path)
    return chunks_of(problem), list(problem.row_names), list(problem.column_names)


def edit_json(file, change):
    metadata = json.loads(file.read_text())
    change(metadata)
    file.write_text(json.dumps(metadata))


@pytest.mark.parametrize("finding", list(DAMAGE))
def test_damage_to_any_chunk_names_it(store, finding):
    files = sorted(store.rglob("c.*"))
    assert len(files) >= 15
    for file in files:
        whole = file.read_bytes()
        DAMAGE[finding](file)
        name = re.escape(str(file.relative_to(store)))
        with pytest.raises(InputError, match=f"problem.zarr: chunk {name} .*({finding})"):
            read_everything(store)
        file.write_bytes(whole)


def test_the_lazy_arrays_are_verified_too(store):
    (store / "b/c.1").unlink()
    with pytest.raises(InputError, match=r"b/c\.1 is missing"):
        load(store).b.compute()


def test_swapped_chunks(store):
    for source, target in ("b/c.0", "held"), ("b/c.1", "b/c.0"), ("held", "b/c.1"):
        (store / source).rename(store / target)
    with pytest.raises(InputError, match=r"b/c\.0 was altered"):
        read_everything(store)


def test_altered_array_metadata(store):
    for file in store.glob("*/**/zarr.json"):
        whole, name = file.read_text(), file.relative_to(store)
        if '"array"' in whole:
            edit_json(file, lambda metadata: metadata.update(data_type="uint64"))
            with pytest.raises(InputError, match=f"{name} was altered: its data_type"):
                read_everything(store)
            file.unlink()
            with pytest.raises(InputError, match=f"{name} is missing"):
                read_everything(store)
            file.write_text(whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda head: head["content"].update(rows=8), "does not match its digest"),
        (lambda head: head["content"]["checksums"].pop("lower"), "does not match its digest"),
        (lambda head: head.clear(), "does not match its digest"),
        (lambda head: head.update(version=2), "does not match its digest"),
        (lambda head: head.update(version=3), "format version 3.*upgrade"),
    ],
)
def test_an_altered_or_newer_manifest(store, change, message):
    edit_json(store / "zarr.json", lambda metadata: change(metadata["attributes"]["grabp"]))
    with pytest.raises(InputError, match=message):
        load(store)


def test_a_store_that_lost_its_manifest_is_not_read_as_plain_zarr(store):
    edit_json(store / "zarr.json", lambda metadata: metadata["attributes"].clear())
    with pytest.raises(InputError, match=r"zarr\.json was altered"):
        load(store)
    (store / "zarr.json").write_text('{"zarr_for')
    with pytest.raises(InputError, match=r"zarr\.json is damaged"):
        load(store)
    (store / "zarr.json").unlink()
    with pytest.raises(InputError, match=r"it has no zarr\.json"):
        load(store)


def test_a_rewrite_changes_keys_and_fails_old_readers(path, layout):
    save(path, LAYOUTS[layout](A), B)
    old = load(path)
    assert (load(path).A.name, load(path)._source.digest) == (old.A.name, old._source.digest)
    save(path, LAYOUTS[layout](-A), B, overwrite=True)
    new = load(path)
    assert new.A.name != old.A.name
    assert new._source.digest != old._source.digest
    assert_rows(new, -A, B)
    with pytest.raises(InputError, match="rewritten after it was loaded"):
        chunks_of(old)
    shutil.rmtree(path)
    with pytest.raises(InputError, match="the store is gone"):
        chunks_of(new)


def test_a_store_is_replaced_only_on_request(store):
    (store / "solution.txt").write_text("mine")
    zarr.open_group(store).attrs["author"] = "me"
    with pytest.raises(InputError, match="overwrite=True"):
        save(store, -A, B)
    save(store, -A, B, overwrite=True)
    assert_rows(load(store), -A, B)
    assert {entry.name for entry in store.iterdir()} == {"A", "b", "solution.txt", "zarr.json"}
    assert zarr.open_group(store).attrs["author"] == "me"


def test_nothing_but_a_store_is_ever_replaced(tmp_path):
    (tmp_path / "file").write_text("mine")
    zarr.open_group(tmp_path / "group.zarr").create_array("A", data=A)
    before = files_in(tmp_path)
    for name in "file", "file/below", "group.zarr", "", "new.npz":
        with pytest.raises(InputError, match=r"Not a directory|never replaced|end its name in"):
            save(tmp_path / name, A, B, overwrite=True)
    assert files_in(tmp_path) == before


def test_an_empty_directory_can_become_a_store(tmp_path):
    save(tmp_path, A, B)
    assert_rows(load(tmp_path), A, B)


def test_a_failed_write_leaves_the_old_store_as_it_was(store):
    before = files_in(store.parent)
    with pytest.raises(InputError, match="b is NaN in row 9"):
        save(store, -A, np.append(B[:9], np.nan), chunk_rows=2, overwrite=True)
    assert files_in(store.parent) == before


@pytest.mark.parametrize(
    ("method", "call", "sign"),
    [("write_atomically", 2, 1), ("remove", 2, -1), ("copy", 2, -1), ("write_atomically", 3, -1)],
)
def test_a_store_is_whole_at_every_step_of_its_replacement(path, monkeypatch, method, call, sign):
    save(path, A, B)
    original, calls = getattr(LocalFolder, method), iter(range(1, 100))

    def interrupted(*arguments):
        if next(calls) == call:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(LocalFolder, method, interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(path, -A, B, overwrite=True)
    assert_rows(load(path), sign * A, B)
    save(path, load(path), overwrite=True)
    assert_rows(load(path), sign * A, B)
    assert {entry.name for entry in path.iterdir()} == {"A", "b", "zarr.json"}


KILLED_WRITER = """
import os, sys, numpy as np, grabp_dist
from grabp_dist._core.progress import watching
with watching(lambda *_: os._exit(9)):
    grabp_dist.save(sys.argv[1], np.ones((50, 2)), 1, chunk_rows=5, overwrite=True)
"""


def test_a_killed_writer(store, layout):
    fresh = store.with_name("fresh.zarr")
    for target in store, fresh:
        assert subprocess.run([sys.executable, "-c", KILLED_WRITER, target]).returncode == 9
    assert_full_problem(load(store), layout)
    with pytest.raises(InputError, match=r"fresh\.zarr is an unfinished write"):
        load(fresh)
    for target in store, fresh:
        save(target, A, B, overwrite=True)
    assert files_in(store) == files_in(fresh)

import bz2
import gzip
import lzma
import random
import tracemalloc

import numpy as np
import pytest

import grabp_dist as gd
from grabp_dist._core.errors import InputError
from grabp_dist._formats import limits
from grabp_dist._formats.text import decoding as text
from tests.formats.samples import CSV, FILES, MTX, mat, saved
from tests.formats.streaming import stream_rows

BANNER = "%%MatrixMarket matrix {} real {}\n"


def assert_refused_in_little_memory(path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            gd.read_matrix(path)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def npy_header(shape):
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, fields)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (BANNER.format("coordinate", "general") + "2000000000 2 1\n1 1 1", "not credible"),
        (BANNER.format("coordinate", "general") + "9 9 1000000000000\n1 1 1", "too small"),
        (BANNER.format("array", "symmetric") + "1000000 1000000\n1", "too small"),
        (npy_header((10**6, 10**6)), "cut short"),
        (npy_header((10**12, 0)), "not credible"),
        (gzip.compress(npy_header((10**6, 10**6)), mtime=0), "cut short"),
        (saved(np.savez, format="coo", data=[1], row=[0], col=[0], shape=[10**11, 2]), "credible"),
    ],
    ids=lambda value: value[:9] if isinstance(value, str) else "",
)
def test_impossible_sizes(write, content, cause):
    assert_refused_in_little_memory(write("p", content), cause)


@pytest.mark.parametrize(
    "pack",
    [
        lambda: gzip.compress(b"0,0\n" * 2**21),
        lambda: bz2.compress(b"\n" * 2**23),
        lambda: lzma.compress(b"0\n" * 2**22, preset=0),
        lambda: saved(np.savez_compressed, A=np.zeros((2**10, 2**10))),
        lambda: mat({"A": np.zeros((2**10, 2**10))}, do_compression=True),
    ],
)
def test_archives_that_expand_too_far(write, monkeypatch, pack):
    monkeypatch.setattr(limits, "FREE_EXPANSION", 2**22)
    assert_refused_in_little_memory(write("p", pack()), "expands past the limit")


def test_an_endless_line(write, monkeypatch):
    monkeypatch.setattr(text, "LONGEST_LINE", 2**20)
    assert_refused_in_little_memory(write("p", "1" * 2**22), "line longer than the limit")


FUZZ_ROUNDS = 150
SPLINTERS = [
    *(bytes([byte]) for byte in b'\n\r\t ,;."#%$*-+:<=[]e0\0\xff\x80'),
    *(b"inf", b"nan", b"1e999", b"99999999999", b"\xff\xff\xff\x7f", b"RHS", b"end", b"\xc2\xa0"),
]
# The HDF5 library parses version 7.3, so it is not ours to fuzz.
SEEDS = {name: content for name, content in FILES.items() if name != "p73.mat"} | {
    "named.csv": b'Title\nname;x;b\n"a";1,5;2\nb;3;4\n',
    "symmetric.mtx": BANNER.format("array", "symmetric").encode() + b"2 2\n1\n2\n3\n",
    "p.csv.gz": gzip.compress(CSV.encode(), mtime=0),
    "p.mtx.xz": lzma.compress(MTX.encode(), preset=0),
}


def mutated(content, rng):
    data = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at, splinter = rng.randrange(len(data) + 1), rng.choice(SPLINTERS)
        match rng.randrange(5):
            case 0:
                data[at:at] = splinter
            case 1:
                del data[at : at + rng.choice([1, 2, 9, 999])]
            case 2:
                data[at:at] = data[rng.randrange(len(data) + 1) :][:20]
            case 3:
                data[at : at + 1] = rng.randbytes(1)
            case 4:
                data[at : at + len(splinter)] = splinter
    return bytes(data)


def drain(path):
    with stream_rows(path, rhs=None if "csv" in path.name else [1, 2, 3], memory=2**24) as stream:
        return list(stream.pieces)


@pytest.mark.filterwarnings("error", "ignore::grabp_dist._core.errors.InputWarning")
@pytest.mark.parametrize("name", SEEDS)
def test_damaged_files_are_read_or_refused(write, name):
    rng = random.Random(name)
    messages = []
    for _ in range(FUZZ_ROUNDS):
        path = write(name, mutated(SEEDS[name], rng))
        for read in gd.read_matrix, drain:
            try:
                read(path)
            except InputError as error:
                messages.append(str(error))
    assert messages
    assert all(message.startswith((str(path), "rhs")) for message in messages)

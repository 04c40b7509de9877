"""The cache of compiled code, on a tiny package whose kernel draws on a file of each kind."""

import importlib
import itertools
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from pemc_ray.kernels import _cache, _dense, _vector, bind, invoke, kernel

FILES = {
    "constants": "import numpy as np\nSCALE = 2.0\nTABLE = np.full(2000, 0.0)\n",
    "helpers": """
from pemc_ray.kernels import inline
@inline
def shift(x):
    return x + 10.0
""",
    "part": """
from typing import NamedTuple
class Part(NamedTuple):
    x: float
    y: float = 1100.0
""",
    "main": """
from pemc_ray.kernels import kernel
from . import helpers
from .constants import SCALE, TABLE
@kernel
def run(parts):
    return SCALE + TABLE[1000] + helpers.shift(0.0) + parts[0].x + parts[0].y
""",
}
ANSWER = 1112
_numbers = itertools.count()
make = kernel(lambda code, frame, index: invoke(code, frame, index), kept=False)


class Package:
    def __init__(self, root):
        self.name = f"tiny{next(_numbers)}"
        self.folder = root / self.name
        self.folder.mkdir()
        for file, text in FILES.items():
            (self.folder / f"{file}.py").write_text(text)

    def edit(self, file, old, new):
        path = self.folder / f"{file}.py"
        path.write_text(path.read_text().replace(old, new))

    def start(self):
        """Loads it as a new process would. The call gives the answer, and whether it compiled."""
        _cache._source.cache_clear()
        for module in [module for module in sys.modules if module.startswith(f"{self.name}.")]:
            del sys.modules[module]
        sys.modules.pop(self.name, None)
        main, part = (importlib.import_module(f"{self.name}.{file}") for file in ("main", "part"))
        self.kernel = kernel = main.run
        return lambda x=0.0: (kernel((part.Part(x),)), bool(kernel.stats.cache_misses))

    def stored(self):
        return sorted(Path(self.kernel.stats.cache_path).glob("*.kernel"))


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return Package(tmp_path)


@pytest.mark.parametrize(
    ("file", "old", "new", "change"),
    [
        ("constants", "2.0", "3.0", 1),
        ("constants", "0.0", "5.0", 5),
        ("helpers", "10.0", "20.0", 10),
        ("part", "1100.0", "2100.0", 1000),
        ("main", "SCALE +", "-SCALE +", -4),
    ],
)
def test_an_edit_to_any_file_in_a_kernel_takes_the_place_of_old_code(
    package, file, old, new, change
):
    assert package.start()() == (ANSWER, True)
    package.edit(file, old, new)
    assert package.start()() == (ANSWER + change, True)
    assert package.start()() == (ANSWER + change, False)
    assert len(package.stored()) == 1


def test_the_file_that_defines_a_vectors_operators_counts():
    assert _cache._source(_vector.__file__) in _cache._ingredients([_dense.affine], set())


def test_a_process_that_outlives_an_edit_does_not_pass_its_code_off_as_new(package):
    old = package.start()
    package.edit("helpers", "10.0", "20.0")
    assert old() == (ANSWER, True)
    assert package.start()() == (ANSWER + 10, True)


def test_a_damaged_file_is_compiled_again_and_mended(package):
    package.start()()
    (file,) = package.stored()
    whole = file.read_bytes()
    half = len(whole) // 2
    for damaged in (b"", whole[:half], whole[:half] + bytes(64) + whole[half + 64 :], whole + b"."):
        file.write_bytes(damaged)
        assert package.start()() == (ANSWER, True)
    assert package.start()() == (ANSWER, False)


def test_a_failed_write_warns_and_never_brings_old_code_back(package, monkeypatch, caplog):
    def full(*_):
        raise OSError(28, "No space left on device")

    package.start()()
    package.edit("helpers", "10.0", "20.0")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert package.start()() == (ANSWER + 10, True)
    assert "No space left on device" in caplog.text
    assert package.start()() == (ANSWER + 10, True)


def test_two_compiles_at_once_each_keep_their_own_code(package, monkeypatch):
    call, write = package.start(), Path.write_bytes

    def after_the_other(*arguments):
        monkeypatch.setattr(Path, "write_bytes", write)
        call(7)
        write(*arguments)

    monkeypatch.setattr(Path, "write_bytes", after_the_other)
    call(0.5)
    call = package.start()
    assert [call(0.5), call(7)] == [(ANSWER + 0.5, False), (ANSWER + 7, False)]


def test_a_bound_call_is_kept_until_its_function_is_edited(package, monkeypatch):
    """The package passes for ours, since code from outside is never kept."""
    source = "def add(first, index, out):\n    out[0] = first + index + 10\n"
    (package.folder / "stage.py").write_text(source)
    compiles = []
    monkeypatch.setattr(_cache, "_say_compiling", lambda: compiles.append(1))
    monkeypatch.setattr("pemc_ray.kernels._compile._OURS", package.name)

    def answer():
        package.start()
        out, add = np.zeros(1), importlib.import_module(f"{package.name}.stage").add
        compiles.clear()
        call = bind(add, 100.0, out)
        make(*call.addresses, 1)
        return out[0], bool(compiles)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(package.folder / "kept"))
    assert [answer(), answer()] == [(111, True), (111, False)]
    package.edit("stage", "10", "20")
    assert answer() == (121, True)


def test_it_says_once_that_it_is_compiling(package, caplog):
    caplog.set_level("INFO", "pemc_ray")
    for _ in range(2):
        _cache._say_compiling.cache_clear()
        package.start()()
    assert caplog.text.count("Compiling") == 1

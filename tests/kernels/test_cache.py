"""The cache of compiled code, on a tiny package whose kernel draws on a file of each kind."""

import importlib
import itertools
import sys
from pathlib import Path

import pytest

from pemc_ray.kernels import _cache, _dense, _vector

FILES = {
    "constants": "import numpy as np\nSCALE = 2.0\nTABLE = np.full(2000, 0.0)\n",
    "helpers": """
from pemc_ray.kernels import inline
@inline
def shift(x):
    return x + 10.0
""",
    "protocol": """
from pemc_ray.kernels import compile_method, optional_method
@compile_method
def {name}_own(self): ...
@optional_method
def {name}_default(self):
    return 100.0
""",
    "part": """
from typing import NamedTuple
class Part(NamedTuple):
    x: float
    def {name}_own(self):
        return self.x + 1000.0
""",
    "main": """
from pemc_ray.kernels import kernel
from . import helpers, protocol
from .constants import SCALE, TABLE
@kernel
def run(parts):
    part = parts[0]
    return SCALE + TABLE[1000] + helpers.shift(0.0) + part.{name}_default() + part.{name}_own()
""",
}
ANSWER = 1112
_numbers = itertools.count()


class Package:
    def __init__(self, root):
        self.name = f"tiny{next(_numbers)}"
        self.folder = root / self.name
        self.folder.mkdir()
        for file, text in FILES.items():
            (self.folder / f"{file}.py").write_text(text.format(name=self.name))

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
        ("part", "1000.0", "2000.0", 1000),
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


def test_an_edit_to_a_protocols_own_body_compiles_again(package):
    # The value cannot show it: within one process, numba keeps the first method of a name.
    package.start()()
    package.edit("protocol", "100.0", "200.0")
    assert package.start()()[1]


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

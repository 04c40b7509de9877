"""The manual's examples run, and print what it says they do.

An example is a `python` block, or the `pemc` lines of an `sh` block. A `text` block after one is
its output, in which a line of `...` stands for any lines. A `toml` block is saved under the name in
its first line. Other blocks, such as `console`, are not run.
"""

import doctest
import importlib
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import pemc_ray as pemc
from pemc_ray import training
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# Training amplifies rounding, so no page shows its figures, and it can be as brief as this.
SAMPLES = 256

# What the clock decides: durations, and the times in a log.
CLOCK = re.compile(r"(?<=^seconds )\S+|(?<= in )[\d.]+(?= s\b)|^[\d-]+T[\d:]+[-+]\d+")
# One that stands alone. Those in `sigma0=0.009`, `2030-01-15` and `95%` are parts of words.
NUMBER = re.compile(r"(?<![^ \[(])(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)(?=[,.\])]*(?: |$))")
# Another processor rounds differently, which may move a number by this share of itself.
SHARE = 0.03


def blocks(page):
    return BLOCK.findall(page.read_text())


def has_examples(page):
    return any(language in ("python", "sh") for language, _ in blocks(page))


def parse(line):
    """The text between a line's numbers, and the numbers."""
    parts = NUMBER.split(CLOCK.sub("_", " ".join(line.split())))
    return parts[::2], [float(number.replace(",", "")) for number in parts[1::2]]


def margins(words, numbers):
    """An estimate and the ends of its interval may move by the half-width."""
    if words[0].startswith("95% interval"):
        return [(numbers[1] - numbers[0]) / 2] * 2
    return [
        numbers[index + 1] if words[index + 1] == " ± " else SHARE * abs(number)
        for index, number in enumerate(numbers)
    ]


def same_line(shown, printed):
    (words, numbers), (real_words, real_numbers) = parse(shown), parse(printed)
    rows = zip(numbers, real_numbers, margins(words, numbers), strict=True)
    return words == real_words and all(abs(a - b) <= margin for a, b, margin in rows)


def agrees(shown, printed):
    """Whether the lines on a page are those that were printed."""
    if not shown:
        return not printed
    if shown[0] == "...":
        return any(agrees(shown[1:], printed[skip:]) for skip in range(len(printed) + 1))
    return bool(printed) and same_line(shown[0], printed[0]) and agrees(shown[1:], printed[1:])


@pytest.fixture
def checkout(monkeypatch, tmp_path):
    """A reader's folder, with the shipped models. Training there is brief and needs no Ray."""
    train = pemc.train

    def brief(*arguments, **options):
        return train(*arguments, **options | {"samples": SAMPLES, "workers": 0, "callbacks": ()})

    for home in (pemc, training):
        monkeypatch.setattr(home, "train", brief)
    monkeypatch.delenv("PEMC_STORE")
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow_but_for("files.md", "method.md", "reference.md")
def test_examples(page, checkout, cli, capsys):
    names, streams, stale = {}, None, []
    for language, code in blocks(page):
        if language == "text":
            assert streams, f"No example prints this:\n{code}"
            if not any(agrees(code.splitlines(), stream.splitlines()) for stream in streams):
                stale.append(f"The page shows\n{code}\nbut its example prints\n{''.join(streams)}")
        streams = None
        if language == "python":
            capsys.readouterr()
            exec(code, names)
            streams = capsys.readouterr()
        elif language == "sh":
            lines = re.findall(r"^pemc (.*)", code, re.MULTILINE)
            runs = [cli(*shlex.split(line, comments=True)) for line in lines]
            assert not [run for run in runs if run.returncode]
            streams = "".join(run.stdout for run in runs), "".join(run.stderr for run in runs)
        elif language == "toml":
            Path(re.match(r"# (\S+)\n", code)[1]).write_text(code)
    assert not stale, "\n".join(stale)


@pytest.mark.parametrize(
    ("old", "new", "passes"),
    [
        ("5.0668", "5.0670", True),
        ("5.0668", "5.0672", False),
        ("0.0003", "0.0004", False),
        ("5.0665", "5.0664", True),
        ("5.0665", "5.0660", False),
        ("24,576", "24,600", True),
        ("24,576", "28,000", False),
        ("cv", "mc", False),
        ("0.15", "31.7", True),
        ("2030-01-15", "2030-01-16", False),
        ("=100", "=101", False),
        ("seed 1\n", "", True),
        ("method cv\n", "", False),
        ("=100", "=100\nA warning.", False),
    ],
)
def test_a_stale_output_is_told_from_another_machines(old, new, passes):
    shown = (
        "value 5.0668 ± 0.0003\n95% interval [5.0665, 5.0671]\nmethod cv\npaths 24,576\n"
        "seconds 0.15\n...\ngiven a curve of 2030-01-15, spot=100"
    )
    printed = shown.replace("...", "seed 1").replace(old, new)
    assert agrees(shown.splitlines(), printed.splitlines()) == passes


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


@pytest.mark.slow
def test_the_quickstart(checkout, capsys):
    runpy.run_path("examples/quickstart.py", run_name="__main__")
    (plain, margin), (tuned, _) = re.findall(r"([\d.]+) ± ([\d.]+)", capsys.readouterr().out)
    assert abs(float(plain) - float(tuned)) < 3 * float(margin)


@pytest.mark.slow
def test_the_nightly_file_that_trains(checkout, cli, monkeypatch):
    monkeypatch.setenv("PEMC_SHIPPED_MODELS", "0")  # A contest with one would be of full size.
    file = Path("examples/nightly.toml")
    file.write_text(file.read_text().replace("]]\n", f"]]\nsamples = {SAMPLES}\n"))
    done = cli("nightly", file, "--date", "2030-01-15", "--seed", 1, "--workers", 0)
    assert done.returncode == 0, done.stderr


def test_docstrings():
    for file in (ROOT / "pemc_ray").rglob("*.py"):
        if ">>> " in file.read_text():
            module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
            assert doctest.testmod(module).failed == 0, file

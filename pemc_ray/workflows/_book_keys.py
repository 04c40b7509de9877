"""What decides a trade's result. A resumed book keeps a row only if none of it has changed."""

import hashlib
import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType

from pemc_ray.core import Problem, code_digest, is_installed
from pemc_ray.evaluation import Job
from pemc_ray.problems import is_built_in
from pemc_ray.workflows._book_file import BookFile, files_in
from pemc_ray.workflows._calibration import encode


def keys_of(book: BookFile, jobs: Mapping[str, Job | str], settings: object) -> Iterator[str]:
    """A digest for each trade."""
    own = {name for name, problem in book.problems.items() if not is_built_in(problem)}
    code = code_of(book.problems.values())

    def of_problem(name: str) -> str:
        job = jobs[name]
        models = () if isinstance(job, str) else (job.model, *job.rivals.values())
        versions = [getattr(model, "version", None) for model in models] or job
        shared = digest_of_values([vars(source) for source in book.shared[name].sources])
        return digest(code_digest(), settings, shared, versions, name in own and code)

    problems = {name: of_problem(name) for name in book.shared}
    markets = {file: digest(file.path.read_bytes(), data) for file, data in book.markets.items()}
    for trade in book.trades:
        yield digest(trade, problems.get(trade.problem), [markets[f] for f in files_in(trade)])


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def digest_of_values(values: object) -> str:
    """Curves and surfaces count with all their numbers."""
    return digest(json.dumps(values, default=encode))


def code_of(problems: Iterable[Problem]) -> str | None:
    """A digest of the user's own code, if any of these problems is theirs."""
    if all(map(is_built_in, problems)):
        return None
    return digest([file.read_bytes() for file in _users_files()])


def _users_files() -> list[Path]:
    """Their modules, and the files and packages beside those, which a function may yet import."""
    # Not getattr: lazy modules would load, or invent a name.
    loaded = (vars(m).get("__file__") for m in list(sys.modules.values()) if type(m) is ModuleType)
    own = (Path(str(file)) for file in loaded if not is_installed(file))
    files = {file for file in own if file.is_absolute()}
    for folder in {file.parent for file in files}:
        packages = (marker.parent for marker in folder.glob("*/__init__.py"))
        files.update(folder.glob("*.py"), *(package.rglob("*.py") for package in packages))
    return sorted(file for file in files if file.is_file() and not is_installed(str(file)))

"""Calling a payoff function once on a made-up market of plain arrays, before any θ is known.

That shows which of its arguments are times. What it pays there is also its fingerprint, which
changes when it is edited, or when a function or a constant that it uses is. Stored models hold that
fingerprint, so this market must never change.
"""

import contextlib
import datetime
import hashlib
import inspect
import io
import textwrap
import tokenize
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pemc_ray.core import Array, InputError, innermost, items_of
from pemc_ray.market import Clock, is_dated
from pemc_ray.sheets._graph import MOST_OPERATIONS, too_large
from pemc_ray.sheets._timeline import Timeline

_CLOCK = Clock(datetime.date(2030, 1, 1), "act/365", None)
# A function may unpack a given number of prices.
_ASSETS = (3, 2, 1, *range(4, 11))
_ANGLES = np.arange(512) * 2.399963
_SIZES = np.linspace(0.02, 1, 512) ** 2
_MARKED = {kind: type(kind.__name__, (kind,), {}) for kind in (int, float, str, datetime.date)}


def rehearse(
    function: Callable[..., Any], defaults: Mapping[str, Any]
) -> tuple[set[str], str, bool]:
    """The arguments that it uses as times, its fingerprint, and whether it may have rights."""
    marked = {name: _marked(name, value) for name, value in defaults.items()}

    def once(assets: int) -> tuple["_Market", bool]:
        market = _Market(assets)
        # Its faults are named when it is traced, at the values that its user gives.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            try:
                function(market, **marked)
            except ValueError as error:
                return market, "unpack" not in str(error)
        return market, True

    times = set[str]()
    while True:  # With its dates as years, it may get further and show more of them.
        first = next((market for market, suits in map(once, _ASSETS) if suits), _Market(1))
        dated = [
            name for name in first.times - times if any(map(is_dated, items_of(defaults[name])))
        ]
        marked |= {name: _marked(name, _in_years(defaults[name])) for name in dated}
        times |= first.times
        if not dated:
            break
    if (
        first.calls <= _Market.MOST
        and _Lanes.left >= 0
        and once(first.assets)[0].made != first.made
    ):
        raise InputError(
            "The term sheet pays differently each time that it is called. Take all randomness from "
            "the market, and keep nothing from one call to the next."
        )
    text = repr((first.made, _words(function), list(defaults)))
    return (
        times,
        hashlib.sha256(text.encode()).hexdigest()[:12],
        "'exercise by" in text or ".exercise(" in text,
    )


def _in_years(value: Any) -> Any:
    time = Timeline(_CLOCK).time
    return tuple(map(time, value)) if isinstance(value, list | tuple) else time(value)


def _marked(name: str, value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_marked(name, item) for item in value)
    if not (kind := _MARKED.get(type(value))):
        return value
    value = kind(*value.timetuple()[:3]) if isinstance(value, datetime.date) else kind(value)
    value.argument = name
    return value


def _words(function: Callable[..., Any]) -> str:
    """Its source less comments and spaces, for an edit that its defaults do not reach."""
    try:
        lines = textwrap.dedent(inspect.getsource(innermost(function))).splitlines()
        for token in tokenize.generate_tokens(io.StringIO("\n".join(lines)).readline):
            if token.type == tokenize.COMMENT:
                lines[token.start[0] - 1] = lines[token.start[0] - 1][: token.start[1]]
    except (OSError, TypeError, SyntaxError, tokenize.TokenError):  # As at a prompt.
        return ""
    return "".join("".join(lines).replace(innermost(function).__doc__ or "", "").split())


class _Lanes(np.ndarray):
    """An array that counts its operations, so that an endless loop ends."""

    left = 0

    def __array_finalize__(self, _: Any) -> None:
        _Lanes.left -= 1
        if _Lanes.left < 0:
            raise too_large()


class _Market:
    #: A longer term sheet is known by so many of its calls.
    MOST = MOST_OPERATIONS // 10

    def __init__(self, assets: int) -> None:
        _Lanes.left = MOST_OPERATIONS
        self.assets, self.calls, self._timeline = assets, 0, Timeline(_CLOCK)
        self.times, self.made = set[str](), list[str]()

    def price(self, t: Any) -> Array:
        return self._level(self._time(t), 0)

    def prices(self, t: Any) -> tuple[Array, ...]:
        return tuple(self._level(self._time(t), asset) for asset in range(self.assets))

    def discount(self, t: Any, T: Any) -> Array:
        return np.exp((self._time(t) - self._time(T)) * self._rate(t, self._time(T)))

    def forward(self, t: Any, start: Any, end: Any) -> Array:
        return self._rate(t, self._time(start) + 2 * self._time(end))

    def swap_rate(self, t: Any, tenor: Any, period: Any = 1) -> Array:
        return self._rate(t, self._timeline.length(tenor) + 3 * self._timeline.length(period))

    def schedule(self, start: Any, end: Any, every: Any) -> list[float]:
        first, last = self._time(start), self._time(end)
        return self._timeline.schedule(first, max(first, last), self._timeline.length(every))

    def pay(self, t: Any, amount: Any) -> None:
        self._note("pay", t, amount)

    def stop(self, t: Any, when: Any = True) -> None:
        self._note("stop", t, when)

    def exercise(self, t: Any, amount: Any, by: str = "holder", when: Any = True) -> None:
        self._note(f"exercise by the {by}", t, amount * (0.5 + 0.5 * when))

    def _note(self, call: str, t: Any, value: Any) -> None:
        size = np.sum(np.nan_to_num(np.asarray(value, float), posinf=0, neginf=0) * _SIZES)
        self.made.append(f"{call} {self._time(t):.6f} {size:.5e}")

    def _time(self, t: Any) -> float:
        self.calls += 1
        if self.calls > self.MOST:
            raise too_large()
        self.times |= {t.argument} if hasattr(t, "argument") else set()
        return self._timeline.time(t)

    def _level(self, time: float, asset: int) -> Array:
        return np.exp(4.6 + _SIZES * np.sin(_ANGLES * (1 + asset) + (3 + asset) * time)).view(
            _Lanes
        )

    def _rate(self, t: Any, which: float) -> Array:
        return (0.03 + 0.06 * _SIZES * np.sin(_ANGLES + self._time(t) + 0.3 * which)).view(_Lanes)

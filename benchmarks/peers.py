"""Race the peers of peers.txt. This runs in an environment of its own.

Its argument is JSON: the half-width of each problem to race. The last line that it prints, after
the peers' banners, is JSON too: rows of the problem, the peer, its settings, and its `Run`.
"""

import json
import sys
from collections.abc import Iterator, Mapping
from importlib.metadata import version

from benchmarks import dal_peers, financepy_peers, pyfeng_peers, qmcpy_peers, quantark_peers
from benchmarks.peer_timing import Run

_PEERS = (
    ("QMCPy", "qmcpy", qmcpy_peers.ENTRIES),
    ("FinancePy", "financepy", financepy_peers.ENTRIES),
    ("DAL", "dal-python", dal_peers.ENTRIES),
    ("PyFENG", "pyfeng", pyfeng_peers.ENTRIES),
    ("QuantArk", "quantark", quantark_peers.ENTRIES),
)


def rows(half_widths: Mapping[str, float]) -> Iterator[tuple[str, str, str, Run]]:
    for peer, package, entries in _PEERS:
        for problem, settings, run in entries:
            if problem in half_widths:
                yield problem, f"{peer} {version(package)}", settings, run(half_widths[problem])


if __name__ == "__main__":
    print(json.dumps(list(rows(json.loads(sys.argv[1])))))

"""The M/M/c queue in its steady state, and Erlang's formulas for its waits. Service has mean 1."""

import heapq
import math
import random


def chance_of_waiting(servers: int, load: float) -> float:
    busy = (servers * load) ** servers / math.factorial(servers) / (1 - load)
    return busy / (busy + sum((servers * load) ** k / math.factorial(k) for k in range(servers)))


def true_mean(servers: int = 1, load: float = 0.7) -> float:
    return chance_of_waiting(servers, load) / (servers * (1 - load))


def true_quantile(level: float, servers: int = 1, load: float = 0.7) -> float:
    return max(math.log(chance_of_waiting(servers, load) / (1 - level)), 0) / (servers * (1 - load))


def waits(servers: int = 1, load=0.7, customers: int = 100):
    """The first finds the queue as any arrival does in the long run, and so do all the others."""
    if random.random() < chance_of_waiting(servers, load):
        present = servers + int(math.log(1 - random.random()) / math.log(load))
    else:
        weights = [(servers * load) ** k / math.factorial(k) for k in range(servers)]
        (present,) = random.choices(range(servers), weights)
    free, now, found = [0.0] * servers, 0.0, []
    for _ in range(present):
        heapq.heapreplace(free, free[0] + random.expovariate(1))
    for _ in range(customers):
        found.append(max(free[0] - now, 0.0))
        heapq.heapreplace(free, max(free[0], now) + random.expovariate(1))
        now += random.expovariate(servers * load)
    return found


def one_wait(servers: int = 1, load=0.7):
    return waits(servers, load, 5)[-1]


def mean_wait(servers: int = 1, load=0.7, customers: int = 100):
    return sum(waits(servers, load, customers)) / customers

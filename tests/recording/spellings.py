"""Draws in the places whose names have changed. names.json holds what b5f6c8b called them.

The names count lines and columns, so nothing within these functions may be edited.
"""

import random

import numpy as np


def helper():
    return random.random()


def several(n):
    return [random.random() for _ in range(n)]


class Server:
    def sample(self):
        return random.random()

    def batch(self):
        return {i: random.random() for i in range(3)}

    def through_helper(self):
        return [helper() for _ in range(2)]


def process():
    yield {random.random() for _ in range(2)}


def comprehensions(seed):
    first = [random.random() for _ in range(3)]
    other = [helper() for _ in range(int(4 + 0 * random.random()))]
    again = [helper() for _ in range(5)]
    grid = [[random.random() for _ in range(2)] for _ in range(3)]
    deep = [{j: [helper() for _ in "ab"] for j in "cd"} for _ in "ef"]
    sums = [sum(random.random() for _ in range(2)) for _ in range(4)]
    lazy = tuple([random.random() for _ in range(3)] for _ in range(3))
    long = [
        (lambda: random.gauss(0, 1))() + random.random()
        for _ in range(2)
        for _ in range(3)
        if random.random() < 2
    ]
    ours = [np.random.default_rng([seed, i]) for i in range(2)]
    them = [np.random.default_rng([seed, i]) for i in range(2, 4)]
    drawn = [rng.normal() for rng in ours], [rng.exponential() for rng in them]
    called = several(2), several(3), list(process())
    servers = Server(), Server()
    for server in servers * 3:
        server.batch(), server.through_helper()
    served = [server.sample() for server in servers * 2]
    return len((first, other, again, grid, deep, sums, lazy, long, drawn, called, served))


def throwaways():
    kept = Server()
    return sum(kept.sample() - Server().sample() for _ in range(100))

"""A bank with three tellers, in SimPy. It knows nothing of pemc-ray.

pemc estimate examples/bank.py:run --set load=0.85
"""

import random

import simpy


def run(load=0.8, tellers: int = 3, customers: int = 500):
    """The mean wait in a bank that opens empty."""
    env, waits = simpy.Environment(), []
    counter = simpy.Resource(env, tellers)

    def customer():
        arrived = env.now
        with counter.request() as turn:
            yield turn
            waits.append(env.now - arrived)
            yield env.timeout(random.expovariate(1.0))

    def door():
        for _ in range(customers):
            yield env.timeout(random.expovariate(load * tellers))
            env.process(customer())

    env.process(door())
    env.run()
    return sum(waits) / len(waits)


def cost(tellers: int = 3, arrivals=2.7, wage=0.02, customers: int = 500):
    """The mean wait, plus the tellers' wages."""
    return run(arrivals / tellers, tellers, customers) + wage * tellers

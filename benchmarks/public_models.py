"""Two examples from each of six libraries. None of them knows of pemc-ray.

Mesa, SimOpt and stockpyl install their examples. Those of SimPy, Ciw and salabim are in their
manuals, so we wrote them from the manuals' figures. A horizon is ours where the manual's is a few
events or a long steady state.
"""

import random

import ciw
import salabim
import simpy
from mesa.examples.basic.boltzmann_wealth_model.model import BoltzmannWealth
from mesa.examples.basic.virus_on_network.model import VirusOnNetwork, number_resistant
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.models.san import SAN
from simopt.models.sscont import SSCont
from stockpyl.instances import load_instance
from stockpyl.sim import simulation


def machine_shop(minutes=7 * 24 * 60):
    """The parts that ten machines make. They break, and share a repairer who has other jobs."""
    env, made = simpy.Environment(), [0] * 10
    repairer, broken = simpy.PreemptiveResource(env), set()

    def machine(number):
        while True:
            left = random.normalvariate(10, 2)
            while left > 0:
                began = env.now
                try:
                    yield env.timeout(left)
                    left = 0
                except simpy.Interrupt:
                    left -= env.now - began
                    broken.add(number)
                    with repairer.request(priority=1) as turn:
                        yield turn
                        yield env.timeout(30)
                    broken.remove(number)
            made[number] += 1

    def failures(number, process):
        while True:
            yield env.timeout(random.expovariate(1 / 300))
            if number not in broken:
                process.interrupt()

    def other_jobs():
        left = 30
        while True:
            with repairer.request(priority=2) as turn:
                yield turn
                began = env.now
                try:
                    yield env.timeout(left)
                    left = 30
                except simpy.Interrupt:
                    left -= env.now - began

    for number in range(10):
        env.process(failures(number, env.process(machine(number))))
    env.process(other_jobs())
    env.run(until=minutes)
    return sum(made)


def gas_station(seconds=24 * 3600):
    """A car's mean stay at two pumps, whose tank a truck refills when it is nearly empty."""
    env, stays = simpy.Environment(), []
    pumps, tank = simpy.Resource(env, 2), simpy.Container(env, 200, init=200)

    def car():
        arrived, litres = env.now, 50 - random.randint(5, 25)
        with pumps.request() as turn:
            yield turn
            yield tank.get(litres)
            yield env.timeout(litres / 2)
        stays.append(env.now - arrived)

    def road():
        while True:
            yield env.timeout(random.randint(30, 300))
            env.process(car())

    def manager():
        while True:
            if tank.level < 50:
                yield env.timeout(300)
                yield tank.put(200 - tank.level)
            yield env.timeout(10)

    env.process(road())
    env.process(manager())
    env.run(until=seconds)
    return sum(stays) / len(stays)


_CAFE = ciw.create_network(
    arrival_distributions=[ciw.dists.Exponential(0.3), ciw.dists.Exponential(0.2), None],
    service_distributions=[ciw.dists.Exponential(rate) for rate in (1.0, 0.4, 0.5)],
    routing=[[0.0, 0.3, 0.7], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]],
    number_of_servers=[1, 2, 2],
)
_BELT = ciw.create_network(
    arrival_distributions=[ciw.dists.Deterministic(4.0), None, None],
    service_distributions=[ciw.dists.Uniform(3, 5) for _ in range(3)],
    routing=[[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]],
    number_of_servers=[1, 1, 1],
    queue_capacities=[3, 3, 3],
)


def cafe(seed=None):
    """The customers who reach a café's till in three hours."""
    ciw.seed(seed)
    (day := ciw.Simulation(_CAFE)).simulate_until_max_time(200)
    return sum(each.node == 3 and each.arrival_date < 180 for each in day.get_all_records())


def stools(seed=None):
    """The stools that fall off a full belt in an hour."""
    ciw.seed(seed)
    (shift := ciw.Simulation(_BELT)).simulate_until_max_time(4200)
    records = shift.get_all_records()
    return sum(each.record_type == "rejection" and each.arrival_date > 600 for each in records)


class _Door(salabim.Component):
    def process(self, clerks, lost):
        while True:
            _Customer(clerks=clerks, lost=lost)
            self.hold(salabim.Uniform(5, 15).sample())


class _Customer(salabim.Component):
    def process(self, clerks, lost):
        if len(clerks.requesters()) < 5:
            self.request(clerks, fail_delay=50)
            if not self.failed():
                self.hold(30)
                return
        lost.append(self.env.now())


def reneging(until=2000, seed=None):
    """The customers of three clerks who balk at the queue, or tire of it."""
    env, lost = salabim.Environment(random_seed="*" if seed is None else seed), []
    _Door(clerks=salabim.Resource(capacity=3), lost=lost)
    env.run(till=until)
    return len(lost)


class _Philosopher(salabim.Component):
    def process(self, forks, meals):
        while True:
            self.hold(20 * salabim.Uniform(0.5, 1.5).sample())
            self.request(*forks)
            self.hold(20 * salabim.Uniform(0.5, 1.5).sample())
            self.release()
            meals.append(self.env.now())


def philosophers(until=2000, seed=None):
    """The meals of eight philosophers who share their forks."""
    env, meals = salabim.Environment(random_seed="*" if seed is None else seed), []
    forks = [salabim.Resource() for _ in range(8)]
    for seat in range(8):
        _Philosopher(forks=(forks[seat - 1], forks[seat]), meals=meals)
    env.run(till=until)
    return len(meals)


def wealth(steps=50, seed=None):
    """The Gini coefficient of a hundred agents who hand each other coins."""
    model = BoltzmannWealth(seed=seed)
    for _ in range(steps):
        model.step()
    return model.compute_gini()


def virus(steps=50, seed=None):
    """The nodes of a random network that end up resistant."""
    model = VirusOnNetwork(seed=seed)
    for _ in range(steps):
        model.step()
    return number_resistant(model)


def newsvendor(periods=50, seed=None):
    """The cost of a base-stock policy at one stage."""
    return simulation(load_instance("example_4_1_network"), periods, seed, progress_bar=False)


def serial_chain(periods=50, seed=None):
    """The same at three stages in a row."""
    return simulation(load_instance("example_6_1"), periods, seed, progress_bar=False)


_INVENTORY, _PROJECT = SSCont(), SAN()
_STREAMS = [MRG32k3a(s_ss_sss_index=[0, substream, 0]) for substream in range(2)]


def _responses(model):
    """As SimOpt's own solvers make a replication."""
    model.before_replicate(streams := _STREAMS[: model.n_rngs])
    responses, _ = model.replicate()
    for stream in streams:
        stream.advance_subsubstream()
    return responses


def inventory():
    """The daily cost of an (s, S) policy with random lead times."""
    responses = _responses(_INVENTORY)
    return sum(responses[f"avg_{kind}_costs"] for kind in ("backorder", "order", "holding"))


def project():
    """The longest path through a network of 13 activities."""
    return _responses(_PROJECT)["longest_path_length"]


LIBRARIES = {
    "SimPy": (machine_shop, gas_station),
    "Ciw": (cafe, stools),
    "salabim": (reneging, philosophers),
    "Mesa": (wealth, virus),
    "stockpyl": (newsvendor, serial_chain),
    "SimOpt": (inventory, project),
}
#: A coin chose one of each library's before any tuning. Do not tune the method on these.
HELD_OUT = (machine_shop, stools, reneging, virus, serial_chain, project)

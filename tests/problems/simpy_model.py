"""The ambulance study in plain SimPy. It shares no code with the product's event loop."""

import itertools
import math

import simpy
from scipy import optimize

FLOOR, CEILING = (0.6, 0.1, 0, 0, 0), (1, 0.9, 0.05, 0.02, 0.01)


def chance_of_death(wait, level, b, nu):
    t = level + 1
    rise = (1 + 3 * t * math.exp(-(b + 5 - t) * wait + 0.5 * t)) ** (-1 / (nu + 0.25 * t))
    return FLOOR[level] + (CEILING[level] - FLOOR[level]) * rise


def death_time(u, level, b, nu):
    if u <= chance_of_death(0, level, b, nu) or u >= CEILING[level]:
        return 0.0 if u < CEILING[level] else math.inf
    return optimize.brentq(lambda wait: chance_of_death(wait, level, b, nu) - u, 0, 100)


class Hospital:
    """A pool of the most doctors ever on duty. Those off duty are held by top-priority requests."""

    def __init__(self, env, starting):
        self.env, self.waiting = env, 0
        on_duty = [starting[shift] + starting[shift - 1] for shift in range(6)]
        self.doctors = simpy.PreemptiveResource(env, max(on_duty) + 1)
        env.process(self.roster(on_duty))

    def roster(self, on_duty):
        held = []
        for count in itertools.cycle(on_duty):
            while len(held) < self.doctors.capacity - count:
                held.append(self.doctors.request(priority=(-1, 0)))
            while len(held) > self.doctors.capacity - count:
                self.doctors.release(held.pop())
            yield self.env.timeout(4)

    def treat(self, level, hours, patience, on_start):
        rank, started = (level, self.env.now), False
        while hours > 0:
            with self.doctors.request(priority=rank) as request:
                self.waiting += 1
                began = None
                try:
                    leaves = not started and patience < math.inf
                    yield request | self.env.timeout(patience) if leaves else request
                    self.waiting -= 1
                    if not request.triggered:
                        return
                    if not started:
                        on_start()
                    started, began = True, self.env.now
                    yield self.env.timeout(hours)
                    hours = 0
                except simpy.Interrupt:
                    self.waiting -= began is None
                    hours -= 0 if began is None else self.env.now - began


def waits(theta, patients):
    """`patients` holds (arrival, hospital, level, by ambulance, work, patience) for each."""
    env, horizon = simpy.Environment(), 24 * theta["days"]
    hospitals = [Hospital(env, theta[name]) for name in ("doctors_a", "doctors_b")]
    means = (theta["service_times"], theta["service_times_b"] or theta["service_times"])
    thresholds = theta["shift_thresholds"] or [theta["threshold"]] * 6
    found = [min(patient[5], horizon - patient[0]) for patient in patients]

    def visit(index, arrival, place, level, by_ambulance, work, patience):
        yield env.timeout(arrival)
        if by_ambulance and hospitals[place].waiting > thresholds[int(arrival // 4) % 6]:
            place, patience = 1 - place, patience - theta["travel"]
            yield env.timeout(theta["travel"])

        def on_start():
            found[index] = env.now - arrival

        if patience > 0:
            yield from hospitals[place].treat(level, work * means[place][level], patience, on_start)

    for index, patient in enumerate(patients):
        env.process(visit(index, *patient))
    env.run(until=horizon)
    return found


def deaths(theta, rng):
    """One horizon, with its own random patients."""
    patients = []
    for hour, place in itertools.product(range(int(24 * theta["days"])), (0, 1)):
        rate = theta["crisis"] * theta["arrivals"][hour % 24] * theta["weekdays"][hour // 24 % 7]
        for level in rng.choice(5, rng.poisson(rate), p=theta["triage_mix"]).tolist():
            patience = theta["patience"][level] * rng.weibull(theta["patience_shape"]) or math.inf
            by_ambulance = rng.random() < theta["ambulance_share"]
            patients.append(
                (hour + rng.random(), place, level, by_ambulance, rng.exponential(), patience)
            )
    return sum(
        rng.random()
        <= chance_of_death(wait, patient[2], rng.uniform(2.5, 3.5), rng.uniform(1.5, 2.5))
        for wait, patient in zip(waits(theta, patients), patients, strict=True)
    )

"""Models as their users would write them. None of them knows of pemc-ray."""

import ciw
import numpy as np
import simpy
from treat_sim.model import Scenario, single_run


def clinic(gap=5.75, seed=None):
    """The mean stay of those who arrive in 720 minutes, see a nurse, and then see a doctor."""
    rng, env, stays = np.random.default_rng(seed), simpy.Environment(), []
    nurses, doctors = simpy.Resource(env, 2), simpy.PriorityResource(env, 3)

    def patient():
        arrived, urgent = env.now, rng.random() < 0.25
        with nurses.request() as turn:
            yield turn
            yield env.timeout(rng.triangular(3, 6, 12))
        with doctors.request(priority=0 if urgent else 1) as turn:
            yield turn
            yield env.timeout((25 if urgent else 13) * rng.weibull(1.6))
        stays.append(env.now - arrived)

    def door():
        while True:
            yield env.timeout(rng.exponential(gap))
            if env.now > 720:
                return
            env.process(patient())

    env.process(door())
    env.run()
    return sum(stays) / len(stays)


def network(rate=0.6, seed=None):
    """The mean wait for each visit to two servers in a row. A fifth go round again."""
    ciw.seed(seed)
    queues = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rate), None],
        service_distributions=[ciw.dists.Exponential(1.0), ciw.dists.Exponential(1.0)],
        routing=[[0.0, 1.0], [0.2, 0.0]],
        number_of_servers=[1, 1],
    )
    simulation = ciw.Simulation(queues)
    simulation.simulate_until_max_time(500)
    waits = [record.waiting_time for record in simulation.get_all_records()]
    return sum(waits) / len(waits)


def treatment_centre(n_triage: int = 1, seed=None):
    """treat-sim's model, which gives a data frame of one row."""
    return single_run(Scenario(n_triage=n_triage), random_no_set=seed)

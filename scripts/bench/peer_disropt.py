"""DISROPT's consensus with the rows of Γ as weights, or its gradient tracking. Run under mpiexec."""

import sys
import time

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import Consensus, GradientTracking
from disropt.functions import QuadraticForm, Variable
from disropt.problems import Problem
from mpi4py import MPI

import work

if __name__ == "__main__":
    (size, periods), world = work.arguments(), MPI.COMM_WORLD
    rank, tracking = world.Get_rank(), "--gradient-tracking" in sys.argv
    share = 1 / 3 if tracking else (1 - work.decay(periods)) / 3
    neighbors = [(rank - 1) % size, (rank + 1) % size]
    weights = [
        share if j in neighbors else 1 - 2 * share if j == rank else 0.0 for j in range(size)
    ]
    agent = Agent(
        in_neighbors=neighbors, out_neighbors=neighbors, in_weights=weights, auto_local=False
    )
    x, i = np.array([[work.first_state(rank)]]), rank + 1.0
    if tracking:
        cost = QuadraticForm(Variable(1), np.array([[i / 2]]), np.array([[-i * i]]))
        agent.set_problem(Problem(cost))
        algorithm, options = GradientTracking(agent, x), {"stepsize": work.step_size(size)}
    else:
        algorithm, options = Consensus(agent, x[0]), {}
    world.Barrier()
    origin_s = time.monotonic()
    algorithm.run(periods, **options)
    final = world.gather(algorithm.get_result().item())
    if rank == 0:
        work.report(final, 0.0, time.monotonic() - origin_s)

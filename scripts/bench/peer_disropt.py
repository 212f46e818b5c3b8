"""DISROPT's consensus algorithm with the rows of Γ as its weights. Run it under mpiexec."""

import time

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import Consensus
from mpi4py import MPI

import work

if __name__ == "__main__":
    (size, periods), world = work.arguments(), MPI.COMM_WORLD
    rank, share = world.Get_rank(), (1 - work.decay(periods)) / 3
    neighbors = [(rank - 1) % size, (rank + 1) % size]
    weights = [
        share if j in neighbors else 1 - 2 * share if j == rank else 0.0 for j in range(size)
    ]
    agent = Agent(
        in_neighbors=neighbors, out_neighbors=neighbors, in_weights=weights, auto_local=False
    )
    algorithm = Consensus(agent, np.array([work.first_state(rank)]))
    world.Barrier()
    origin_s = time.monotonic()
    algorithm.run(periods)
    final = world.gather(float(algorithm.get_result()[0]))
    if rank == 0:
        work.report(final, 0.0, time.monotonic() - origin_s)

"""The same swap in the Robotarium's simulator, with its barrier certificates and no picture."""

import json
import time

import numpy as np
from rps.robotarium import Robotarium
from rps.utilities.barrier_certificates import create_single_integrator_barrier_certificate
from rps.utilities.transformations import create_si_to_uni_mapping
from scipy.spatial.distance import pdist

import work

if __name__ == "__main__":
    size, ticks = work.arguments()
    starts, places = (np.array(points).T for points in work.swap(size))
    poses = np.vstack([starts - [[work.LOOK_AHEAD], [0]], np.zeros(size)])
    arena = Robotarium(size, False, False, poses)
    make_safe = create_single_integrator_barrier_certificate(
        safety_radius=work.SAFE_DISTANCE, magnitude_limit=work.SAFE_SPEED
    )
    to_wheels, to_points = create_si_to_uni_mapping(projection_distance=work.LOOK_AHEAD)
    gain, path, began_s = (
        np.sqrt(work.ALPHA**2 + work.Q / work.R) - work.ALPHA,
        [],
        time.monotonic(),
    )
    for _ in range(ticks):
        poses = arena.get_poses()
        path.append(points := to_points(poses))
        x = points - places
        average = (x + np.roll(x, 1, axis=1) + np.roll(x, -1, axis=1)) / 3
        arena.set_velocities(range(size), to_wheels(make_safe(gain * (average - x), points), poses))
        arena.step()
    run_s, closest = time.monotonic() - began_s, min(pdist(own.T).min() for own in path)
    print(json.dumps({"run_seconds": run_s, "closest": closest}))

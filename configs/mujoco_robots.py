"""Wheeled robots in one MuJoCo world, each driven by its own agent process.

Install lqmesh with the extra `mujoco`, and run this file. For a robot of your own, copy `Robot`.
"""

import json
import math
import sys
import threading
import time
from pathlib import Path

import numpy as np
import zmq

WHEEL_RADIUS, HALF_AXLE = 0.03, 0.06
LOOK_AHEAD = 0.05
"""An agent steers the point this far in front of the axle, which can move in any direction."""
WATCHDOG_S = 0.1
"""The wheels stop this long after the last command, since a killed agent cannot call `stop`."""


class Robot:
    """The plant. It turns the velocity of the steered point into the speeds of two wheels."""

    def __init__(self, world: str, name: str) -> None:
        self.name, self.heading = name, 0.0
        self.socket = zmq.Context.instance().socket(zmq.REQ)
        self.socket.linger, self.socket.rcvtimeo = 0, 5000
        self.socket.connect(world)

    def read(self) -> list[float]:
        x, y, self.heading = self.ask(None)
        return [x + LOOK_AHEAD * math.cos(self.heading), y + LOOK_AHEAD * math.sin(self.heading)]

    def apply(self, u: np.ndarray) -> None:
        cos, sin = math.cos(self.heading), math.sin(self.heading)
        forward, turning = cos * u[0] + sin * u[1], (cos * u[1] - sin * u[0]) / LOOK_AHEAD
        self.ask([(forward + side * HALF_AXLE * turning) / WHEEL_RADIUS for side in (-1, 1)])

    def stop(self) -> None:
        self.ask([0.0, 0.0])

    def ask(self, wheels: list[float] | None) -> list[float]:
        self.socket.send_json([self.name, wheels])
        return self.socket.recv_json()


def world_xml(starts: np.ndarray) -> str:
    bodies, motors = "", ""
    for i, (x, y) in enumerate(starts):
        wheels = ""
        for side, offset in ("left", HALF_AXLE), ("right", -HALF_AXLE):
            wheels += f"""<body pos="0 {offset} 0"><joint name="{side}{i}" axis="0 1 0" armature="0.001"/>
                <geom type="sphere" size="{WHEEL_RADIUS}" mass="0.05"/></body>"""
            motors += f'<velocity joint="{side}{i}" kv="0.2"/>'
        skid = 'type="sphere" size="0.01" mass="0.01" condim="1" priority="1"'
        bodies += f"""<body name="robot{i}" pos="{x} {y} {WHEEL_RADIUS}"><freejoint/>
            <geom type="cylinder" size="0.09 0.01" mass="0.5"/>{wheels}
            <geom {skid} pos="0.07 0 -0.0195"/><geom {skid} pos="-0.07 0 -0.0195"/></body>"""
    return f"""<mujoco><option timestep="0.004" integrator="implicitfast"/>
        <worldbody><geom type="plane" size="0 0 1"/>{bodies}</worldbody>
        <actuator>{motors}</actuator></mujoco>"""


class World(threading.Thread):
    """Steps the physics in real time, and answers the robots' drivers on loopback."""

    def __init__(self, names: list[str], points: np.ndarray) -> None:
        import mujoco

        super().__init__(daemon=True)
        self.step = mujoco.mj_step
        self.model = mujoco.MjModel.from_xml_string(world_xml(points - [LOOK_AHEAD, 0]))
        self.data = mujoco.MjData(self.model)
        mujoco.mj_forward(self.model, self.data)
        self.names, self.commanded_s = names, np.zeros(len(names))
        self.contacts, self.done = 0, threading.Event()
        self.socket = zmq.Context.instance().socket(zmq.REP)
        self.address = f"tcp://127.0.0.1:{self.socket.bind_to_random_port('tcp://127.0.0.1')}"

    def run(self) -> None:
        data, began_s = self.data, time.monotonic()
        while not self.done.is_set():
            while data.time < time.monotonic() - began_s:
                data.ctrl.reshape(-1, 2)[data.time > self.commanded_s + WATCHDOG_S] = 0
                self.step(self.model, data)
                owners = self.model.body_rootid[self.model.geom_bodyid[data.contact.geom]]
                self.contacts += int((owners > 0).all(axis=1).sum())  # the floor's owner is 0
            if self.socket.poll(4):
                name, wheels = self.socket.recv_json()
                i = self.names.index(name)
                if wheels is not None:
                    data.ctrl[2 * i : 2 * i + 2], self.commanded_s[i] = wheels, data.time
                self.socket.send_json(self.pose(i))
        self.socket.close(0)

    def pose(self, i: int) -> list[float]:
        body = self.data.body(f"robot{i}")
        return [*body.xpos[:2].tolist(), math.atan2(body.xmat[3], body.xmat[0])]


def main(recording: str = "mujoco-robots.sqlite") -> int:
    import lqmesh

    path = Path(__file__).with_name("mujoco-robots.toml")
    scenario = lqmesh.load_scenario(path)
    names = scenario.network.ids
    world = World(names, scenario.states)
    world.start()
    options = {f"agents.{i}.plant.options": {"world": world.address, "name": i} for i in names}
    try:
        summary = lqmesh.run(lqmesh.load_scenario(path, options), out=recording, force=True)
    finally:
        world.done.set()
        world.join()
    found = {"formation": summary.consensus, "closest": summary.closest, "contacts": world.contacts}
    print(json.dumps(found | {"positions": {n: world.pose(i)[:2] for i, n in enumerate(names)}}))
    return 0 if summary.consensus and not world.contacts else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

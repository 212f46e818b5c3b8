"""Weighted mean subsequence reduced: drop up to F values above one's own and F below, then average."""

import numpy as np


class WMSR:
    def __init__(self, faults):
        self.faults = faults

    def reference(self, now):
        own, heard = now.x[0], sorted(x[0] for x in now.heard.values())
        below = [x for x in heard if x < own][self.faults :]
        above = [x for x in reversed(heard) if x > own][self.faults :]
        return np.mean([own, *below, *above, *(x for x in heard if x == own)])


class Liar:
    def __init__(self, claim):
        self.claim = claim

    def send(self, now):
        return self.claim + now.random.normal()

    def reference(self, now):
        return now.x


def honest_agree(time, states):
    return np.ptp([x for name, x in states.items() if name != "6"])

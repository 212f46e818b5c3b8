"""u = −L·p − β·L·v, for states of a position p and a velocity v."""


def control(now, beta):
    return sum(now.weights[j] * (x - now.x) @ [1, beta] for j, x in now.heard.items())

"""The gain that an agent computes for itself."""

import math


def tracking_gain(q: float, r: float, alpha: float) -> float:
    """Return the gain g < 0 of the law u = g·(x − a) for the integrator ẋ = u.

    The law minimizes ∫ e^(−2αt) (q(x − a)² + r·u²) dt, and its Riccati equation gives
    g = α − √(α² + q/r). That difference cancels for a large α, so it is evaluated as a quotient.
    """
    root = math.sqrt(q) / math.sqrt(r)
    return -root * (root / (alpha + math.hypot(alpha, root)))

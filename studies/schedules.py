"""Schedules to set beside the paper's. Each returns the tolerance ε_k of the inner solve at step k = 0, 1, …"""


def inverse_square(k, eps0):
    """Summable like halving, but slower than any geometric sequence."""
    return eps0 / (k + 1) ** 2


def stairs(k, eps0):
    """As fast as halving on average, in one drop every fourth step."""
    return eps0 / 16 ** (k // 4)

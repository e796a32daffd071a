"""The 35 problems of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), with their data.

Each is its residuals, its standard start, and the least sum of squares in that paper.
"""

import jax.numpy as jnp
import numpy as np
from jax.numpy import array, concatenate, cos, exp, sin


def _table(text, unit):
    return np.array(text.split(), float) / unit


def _upto(n):
    return np.arange(1.0, n + 1)


BARD = _table("14 18 22 25 29 32 35 39 37 58 73 96 134 210 439", 100)
BELL = _table("9 44 175 540 1295 2420 3521 3989 3521 2420 1295 540 175 44 9", 1e4)
MEYER = _table(
    "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872", 1
)
KOWALIK = _table("1957 1947 1735 1600 844 627 456 342 323 235 246", 1e4)
DOSES = _table("40000 20000 10000 5000 2500 1670 1250 1000 833 714 625", 1e4)
OSBORNE_1 = _table(
    """844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 478
    467 457 448 438 431 424 420 414 411 406""",
    1e3,
)
OSBORNE_2 = _table(
    """1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 649
    694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672 708
    633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54""",
    1e3,
)


def rosenbrock(x):
    return concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def freudenstein_roth(x):
    a, b = x
    return array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def helical(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return array([10 * (x[2] - 10 * turn), 10 * (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]])


def bard(x):
    u = _upto(15)
    return BARD - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def gulf(x):
    t = _upto(10) / 100
    return exp(-(jnp.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box(x):
    t = _upto(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def powell(x):
    a, b, c, d = x.reshape(-1, 4).T
    return concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def wood(x):
    a, b, c, d = x
    steep = [10 * (b - a**2), 90**0.5 * (d - c**2), 10**0.5 * (b + d - 2)]
    return array([*steep, 1 - a, 1 - c, (b - d) / 10**0.5])


def brown_dennis(x):
    t = _upto(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def osborne_1(x):
    t = 10 * np.arange(33.0)
    return OSBORNE_1 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def biggs(x):
    t = _upto(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def osborne_2(x):
    t = np.arange(65.0) / 10
    bumps = (x[1:4] * exp(-((t[:, None] - x[8:]) ** 2) * x[5:8])).sum(1)
    return OSBORNE_2 - x[0] * exp(-t * x[4]) - bumps


def watson(x):
    powers = (_upto(29)[:, None] / 29) ** np.arange(len(x))
    slope = (powers[:, :-1] * _upto(len(x) - 1) * x[1:]).sum(1)
    return concatenate([slope - (powers * x).sum(1) ** 2 - 1, array([x[0], x[1] - x[0] ** 2 - 1])])


def penalty_2(x):
    i, grown = _upto(len(x)), exp(x / 10)
    pairs = grown[1:] + grown[:-1] - np.exp(i[1:] / 10) - np.exp(i[:-1] / 10)
    small = 1e-5**0.5 * concatenate([pairs, grown[1:] - np.exp(-0.1)])
    return concatenate([small, array([x[0] - 0.2, (i[::-1] * x**2).sum() - 1])])


def variably(x):
    total = (_upto(len(x)) * (x - 1)).sum()
    return concatenate([x - 1, array([total, total**2])])


def boundary(x):
    h, ends = 1 / (len(x) + 1), jnp.pad(x, 1)
    return 2 * x - ends[:-2] - ends[2:] + h**2 * (x + h * _upto(len(x)) + 1) ** 3 / 2


def integral(x):
    t = _upto(len(x)) / (len(x) + 1)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] * (kernel * (x + t + 1) ** 3).sum(1) / 2


def banded(x):
    lag = np.subtract.outer(_upto(len(x)), _upto(len(x)))
    return x * (2 + 5 * x**2) + 1 - (((lag <= 5) & (lag >= -1) & (lag != 0)) * x * (1 + x)).sum(1)


def rank_one_with_zeros(x):
    return np.r_[0, _upto(18), 0] * (np.r_[0, _upto(9)[1:], 0] * x).sum() - 1


def chebyquad(x):
    terms = [jnp.ones_like(x), 2 * x - 1]
    for _ in x[1:]:
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    exact = np.array([0 if i % 2 else -1 / (i * i - 1) for i in range(1, len(x) + 1)])
    return array(terms[1:]).mean(1) - exact


TEN, GRID = _upto(10), _upto(10) / 11
PROBLEMS = {
    "Rosenbrock": (rosenbrock, [-1.2, 1], 0),
    "Freudenstein-Roth": (freudenstein_roth, [0.5, -2], 48.9842),
    "Powell badly scaled": (
        lambda x: array([1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001]),
        [0, 1],
        0,
    ),
    "Brown badly scaled": (lambda x: array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]), [1, 1], 0),
    "Beale": (
        lambda x: np.array([1.5, 2.25, 2.625]) - x[0] * (1 - array([x[1], x[1] ** 2, x[1] ** 3])),
        [1, 1],
        0,
    ),
    "Jennrich-Sampson": (
        lambda x: 2 + 2 * TEN - exp(TEN * x[0]) - exp(TEN * x[1]),
        [0.3, 0.4],
        124.362,
    ),
    "helical valley": (helical, [-1, 0, 0], 0),
    "Bard": (bard, [1, 1, 1], 8.21487e-3),
    "Gaussian": (
        lambda x: x[0] * exp(-x[1] * ((8 - _upto(15)) / 2 - x[2]) ** 2 / 2) - BELL,
        [0.4, 1, 0],
        1.12793e-8,
    ),
    "Meyer": (
        lambda x: x[0] * exp(x[1] / (45 + 5 * _upto(16) + x[2])) - MEYER,
        [0.02, 4000, 250],
        87.9458,
    ),
    "Gulf": (gulf, [5, 2.5, 0.15], 0),
    "Box": (box, [0, 10, 20], 0),
    "Powell singular": (powell, [3, -1, 0, 1], 0),
    "Wood": (wood, [-3, -1, -3, -1], 0),
    "Kowalik-Osborne": (
        lambda x: KOWALIK - x[0] * DOSES * (DOSES + x[1]) / (DOSES * (DOSES + x[2]) + x[3]),
        [0.25, 0.39, 0.415, 0.39],
        3.07505e-4,
    ),
    "Brown-Dennis": (brown_dennis, [25, 5, -5, -1], 85822.2),
    "Osborne 1": (osborne_1, [0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5),
    "Biggs": (biggs, [1, 2, 1, 1, 1, 1], 0),
    "Osborne 2": (osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2),
    "Watson": (watson, [0] * 9, 1.39976e-6),
    "extended Rosenbrock": (rosenbrock, [-1.2, 1] * 5, 0),
    "extended Powell": (powell, [3, -1, 0, 1] * 3, 0),
    "penalty I": (lambda x: jnp.append(1e-5**0.5 * (x - 1), (x**2).sum() - 0.25), TEN, 7.08765e-5),
    "penalty II": (penalty_2, [0.5] * 10, 2.93660e-4),
    "variably dimensioned": (variably, 1 - TEN / 10, 0),
    "trigonometric": (
        lambda x: 10 - cos(x).sum() + TEN * (1 - cos(x)) - sin(x),
        [0.1] * 10,
        2.79506e-5,
    ),
    "Brown almost linear": (
        lambda x: jnp.append(x[:-1] + x.sum() - 11, x.prod() - 1),
        [0.5] * 10,
        0,
    ),
    "boundary value": (boundary, GRID * (GRID - 1), 0),
    "integral equation": (integral, GRID * (GRID - 1), 0),
    "Broyden tridiagonal": (
        lambda x: (3 - 2 * x) * x - jnp.pad(x, 1)[:-2] - 2 * jnp.pad(x, 1)[2:] + 1,
        [-1] * 10,
        0,
    ),
    "Broyden banded": (banded, [-1] * 10, 0),
    "linear, full rank": (lambda x: jnp.pad(x, (0, 10)) - x.sum() / 10 - 1, [1] * 10, 10),
    "linear, rank 1": (lambda x: _upto(20) * (TEN * x).sum() - 1, [1] * 10, 380 / 82),
    "linear, rank 1 with zeros": (rank_one_with_zeros, [1] * 10, 454 / 74),
    "Chebyquad": (chebyquad, _upto(8) / 9, 3.51687e-3),
}

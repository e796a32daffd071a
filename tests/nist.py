"""NIST's Statistical Reference Datasets: their files, and their models."""

import re
from typing import NamedTuple

import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin


class Certified(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    std: np.ndarray
    starts: np.ndarray


def load(path):
    lines = path.read_text().splitlines()
    rows = [
        line.replace("=", " ").split()[1:]
        for line in lines[:60]
        if re.match(r"\s*[bB]\d+\s+[-=\d]", line)
    ]
    table, data = np.array(rows, float), np.loadtxt(lines[60:])
    return Certified(data[:, 1:].squeeze(), data[:, 0], table[:, -2], table[:, -1], table[:, :-2].T)


def digits(found, certified):
    """The least number of correct digits; absolute ones where the certified value is zero."""
    error = np.abs(np.asarray(found) - certified) / np.where(certified == 0, 1, np.abs(certified))
    return -np.log10(max(error.max(), 1e-16))


def design(name, x, p):
    if name.startswith("NoInt"):
        return x[:, None]
    return (
        np.column_stack([np.ones(len(x)), x]) if x.ndim == 2 else np.vander(x, p, increasing=True)
    )


LINEAR = ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius"]
LINEAR += [f"Wampler{k}" for k in range(1, 6)]


def _saturating(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b, x):
    bump = lambda height, centre, width: height * exp(-((x - centre) ** 2) / width**2)
    return b[0] * exp(-b[1] * x) + bump(*b[2:5]) + bump(*b[5:])


def _lanczos(b, x):
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


def _rational(b, x):
    degree = len(b) // 2
    top = sum(b[k] * x**k for k in range(degree + 1))
    return top / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _enso(b, x):
    wave = lambda period, c, s: c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period)
    return b[0] + wave(12, b[1], b[2]) + wave(*b[3:6]) + wave(*b[6:])


NONLINEAR = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturating,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturating,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}

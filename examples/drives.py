"""A drive in local east and north metres: read from a folder of CSV logs, or simulated."""

import argparse
import codecs
import csv
from pathlib import Path

import numpy as np

RADIUS, ECCENTRICITY2 = 6378137.0, 6.69437999014e-3  # WGS 84
LIMITS = {"lat": 90, "lon": 360}


def folder_argument(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", nargs="?", type=Path, help="CSV logs; simulated if left out")
    return parser.parse_args().folder


def read(path, *columns, gaps=False):
    """The named columns of a CSV file, one array for each. Semicolons and tabs also separate.

    With `gaps`, a cell may be NaN.
    """
    try:
        raw = Path(path).read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        lines = raw.decode("utf-16" if wide else "utf-8-sig").splitlines()
        reader = csv.reader(lines, delimiter=max(",;\t", key="".join(lines[:5]).count))
        table = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
        if len(table) < 2:
            raise ValueError("it has no rows of data")
        header = [name.strip().lower() for name in table[0][1]]
        if absent := [name for name in columns if name not in header]:
            raise ValueError(f"no column {absent[0]!r} among {header}")
        return np.array([numbers(line, row, header, columns, gaps) for line, row in table[1:]]).T
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(f"{path}: expected CSV with {', '.join(columns)}: {error}") from error


def numbers(line, row, header, columns, gaps):
    if len(row) != len(header):
        raise ValueError(f"line {line} does not match the header")
    values = []
    for name in columns:
        cell = row[header.index(name)]
        try:
            values.append(float(cell))
        except ValueError:
            raise ValueError(f"{name} on line {line} is {cell!r}, not a number") from None
        if not abs(values[-1]) <= LIMITS.get(name, 1e300) and not (gaps and np.isnan(values[-1])):
            raise ValueError(f"{name} on line {line} is {cell!r}, which is out of range")
    return values


def local_frame(lat, lon, height):
    """East and north of the first fix, and the function that does the same for ECEF points."""
    lat, lon = np.radians(lat), np.radians(lon)
    normal = RADIUS / np.sqrt(1 - ECCENTRICITY2 * np.sin(lat) ** 2)
    flat = (normal + height) * np.cos(lat)
    ecef = np.stack(
        [
            flat * np.cos(lon),
            flat * np.sin(lon),
            (normal * (1 - ECCENTRICITY2) + height) * np.sin(lat),
        ],
        1,
    )
    a, b = lat[0], lon[0]
    axes = np.array(
        [[-np.sin(b), np.cos(b), 0], [-np.sin(a) * np.cos(b), -np.sin(a) * np.sin(b), np.cos(a)]]
    )
    project = lambda points: (points - ecef[0]) @ axes.T
    return project(ecef), project


def load(folder):
    """Streams by name, each (time stamps, values): "gnss", and any of "speed", "yaw", "reference".

    A folder holds `gps.csv` alone, or the comma2k19 files.
    """
    if folder is None:
        return simulate()
    if (folder / "gps.csv").exists():
        t, *fix = read(folder / "gps.csv", "t", "lat", "lon", "ele")
        return {"gnss": (t, local_frame(*fix)[0])}
    t, *fix = read(folder / "gnss_ublox.csv", "t", "lat", "lon", "alt")
    fixes, project = local_frame(*fix)
    pose, imu = (
        read(folder / "reference_pose.csv", "t", "x", "y", "z"),
        read(folder / "imu.csv", "t", "gyro_down"),
    )
    return {
        "gnss": (t, fixes),
        "speed": tuple(read(folder / "speed.csv", "t", "speed")),
        "yaw": (imu[0], -imu[1]),  # anticlockwise, seen from above
        "reference": (pose[0], project(pose[1:].T)),
    }


def simulate():
    """A minute on a winding road, with fixes at irregular times."""
    rng, t = np.random.default_rng(0), np.arange(6000) / 100
    speed, yaw = 17 + 3 * np.sin(t / 5), 0.05 * np.sin(t / 4)
    heading = 1.2 + np.cumsum(yaw) / 100
    path = np.cumsum(speed[:, None] * np.stack([np.cos(heading), np.sin(heading)], 1), 0) / 100
    fixes = np.sort(rng.choice(len(t), 580, replace=False))
    return {
        "gnss": (t[fixes], path[fixes] + 0.3 * rng.normal(size=(580, 2))),
        "speed": (t, 0.99 * speed + 0.05 * rng.normal(size=len(t))),
        "yaw": (t, yaw + 0.003 * rng.normal(size=len(t))),
        "reference": (t, path),
    }

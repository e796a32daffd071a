"""A drive in local east and north metres: read from a folder of CSV logs, or simulated."""

import argparse
import csv
from pathlib import Path

import numpy as np

RADIUS, ECCENTRICITY2 = 6378137.0, 6.69437999014e-3  # WGS 84


def folder_argument(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", nargs="?", type=Path, help="CSV logs; simulated if left out")
    return parser.parse_args().folder


def read(path, *columns):
    """The named columns of a comma-separated file, one array for each."""
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            header, *rows = (row for row in csv.reader(file) if any(cell.strip() for cell in row))
        header = [name.strip().lower() for name in header]
        if absent := [name for name in columns if name not in header]:
            raise ValueError(f"no column {absent[0]!r} among {header}")
        if any(len(row) != len(header) for row in rows):
            raise ValueError("a row does not match the header")
        return np.array([[row[header.index(name)] for row in rows] for name in columns], float)
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(
            f"{path}: expected UTF-8 CSV with numeric {', '.join(columns)}: {error}"
        ) from error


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

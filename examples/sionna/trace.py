"""Trace the channels of a cell-free network in Sionna RT's Munich scene, and save them for flower-ota.

    pip install "flower-ota[sionna]"
    python trace.py munich.npz

On a CPU it needs LLVM 19, as in DRJIT_LIBLLVM_PATH=/usr/lib/x86_64-linux-gnu/libLLVM.so.19.1. The scene is
OpenStreetMap data, under the ODbL.
"""

import argparse

import mitsuba as mi
import numpy as np
from sionna import rt

CARRIER_HZ, BAND_HZ, SUBCARRIERS, HALF_SIDE_M = 2e9, 20e6, 32, 200


def in_the_street(scene, points):
    """Return those of the points (count, 2) on which a ray from the sky meets the ground."""
    sky = mi.Point3f(*points.T.tolist(), 500)
    hit = scene.mi_scene.ray_intersect(mi.Ray3f(sky, mi.Vector3f(0, 0, -1)))
    return points[np.array(hit.p.z) < 0.5]


def trace(devices, side, antennas, rays, seed):
    scene = rt.load_scene(rt.scene.munich)
    scene.frequency = CARRIER_HZ
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=antennas, pattern="iso", polarization="V")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    streets = in_the_street(scene, np.random.default_rng(seed).uniform(-1, 1, (20_000, 2)) * HALF_SIDE_M)
    ticks = ((np.arange(side) + 0.5) / side * 2 - 1) * HALF_SIDE_M
    nearest = [streets[np.argmin(np.hypot(*(streets - (x, y)).T))] for x in ticks for y in ticks]
    aps, users = np.c_[nearest, np.full(side**2, 10)], np.c_[streets[:devices], np.full(devices, 1.5)]
    # The cost grows with the transmitters, so the APs send. The channel is the same both ways.
    for number, position in enumerate(aps.tolist()):
        scene.add(rt.Transmitter(f"ap{number}", position))
    for number, position in enumerate(users.tolist()):
        scene.add(rt.Receiver(f"device{number}", position))
    paths = rt.PathSolver()(scene, max_depth=5, samples_per_src=rays, diffraction=True, seed=seed)
    frequencies = rt.subcarrier_frequencies(SUBCARRIERS, BAND_HZ / SUBCARRIERS)
    h = paths.cfr(frequencies, normalize_delays=False, out_type="numpy")[:, 0, :, :, 0]
    return {"h": h, "device_positions": users, "ap_positions": aps}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Trace a cell-free network in Munich.")
    parser.add_argument("file")
    for name, default in {"devices": 30, "side": 4, "antennas": 4, "rays": 100_000, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = vars(parser.parse_args())
    file = options.pop("file")
    np.savez(file, **(arrays := trace(**options)))
    print(f"{file}: h has the shape {arrays['h'].shape}, and the axes [device, ap, antenna, snapshot].")

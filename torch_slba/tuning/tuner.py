"""The radius and time step of AdaptiveSLBA, for each chain, from its own measurements."""

from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array, Mask

Tuning = dict[str, Array]
P = dict(
    r0=0.01,
    rho=0.25,
    trust=10.0,
    omega=1.3,
    floor=2.5,
    cmax=2.0,
    lam=0.1,
    cur=1.0,
    mem=0.9,
    beta=0.0,
    ties=0.6,
    snr=8.0,
    grow=2.0,
    clip=2.0,
)


class Measurement(NamedTuple):
    centre: Array
    repeat: Array | None
    probes: Array
    valid: Mask
    radius: Array
    sweep_length: int


def start(chains: int) -> Tuning:
    names = "radius slope curvature curvature_square time_step weight next_radius stiffness last_loss predicted used noise batch"
    return {name: np.zeros(chains) for name in names.split()}


def radius(tuning: Tuning, lr: float, resolution: Array) -> Array:
    wanted = np.where(tuning["next_radius"] > 0, tuning["next_radius"], P["r0"] * lr)
    return np.maximum(wanted, np.maximum(2 * resolution, 1e-14 * lr))


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def update(old: Tuning, m: Measurement, lr: float, schedule: float, limit: float) -> Tuning:
    r = m.radius
    modes = len(m.probes) - 1
    changes = m.probes - m.centre
    rise = changes.mean(axis=0)
    spread = np.sqrt(((changes - rise) ** 2).mean(axis=0))
    slope_now, curvature_now = spread / r, 2 * rise / r**2
    weight = P["mem"] * old["weight"] * np.minimum(1, (old["radius"] / r) ** 2) + 1
    share = 1 / weight
    curvature = old["curvature"] + share * (curvature_now - old["curvature"])
    square = old["curvature_square"] + share * (curvature_now**2 - old["curvature_square"])
    slope = np.sqrt(old["slope"] ** 2 + share * (slope_now**2 - old["slope"] ** 2))
    safe = np.sqrt(square)

    fall = old["last_loss"] - m.centre
    seen = 2 * (1 - fall / old["predicted"]) / old["used"]
    stiffness = np.where(old["stiffness"] > 0, old["stiffness"], 1.0)
    seen = np.clip(seen / stiffness - 1, -P["clip"], P["clip"])
    stiffness = stiffness * (1 + P["lam"] * np.where(old["predicted"] > 0, seen, 0))
    floor = P["floor"] * np.sqrt(modes / 7) / modes
    floor = min(floor, 1.0)
    stiffness = np.clip(stiffness, P["omega"] / P["cmax"], P["omega"] / floor)
    c = P["omega"] / stiffness
    bound = slope_now if P["cur"] else np.maximum(slope, slope_now)
    time_step = np.fmin(
        c * modes / safe, np.minimum(lr * np.sqrt(modes), P["trust"] * modes * r) / bound
    )
    batch = np.where(old["predicted"] > 0, 0.95 * old["batch"] + 0.05 * np.abs(fall), 0)
    time_step = np.minimum(time_step, limit)
    time_step = schedule * np.where(time_step < np.inf, time_step, 0)

    noise = old["noise"]
    if m.repeat is not None:
        gap = np.abs(m.repeat - m.centre)
        noise = np.where(gap < np.inf, np.where(noise > 0, 0.8 * noise + 0.2 * gap, gap), noise)
    single = (m.probes == m.probes.astype(np.float32)).all(axis=0)
    rounding = np.abs(m.centre) * np.where(single, 2.0**-23, 2.0**-52)
    ordered = np.sort(np.concatenate([m.probes, m.centre[None]]), axis=0)
    distinct = (ordered[1:] > ordered[:-1]).mean(axis=0)
    wanted = P["rho"] * slope_now * square / np.abs(curvature) ** 3
    factor = np.clip(np.sqrt(np.fmin(wanted, lr) / r), 1 / P["grow"], P["grow"])
    faint = spread < np.maximum(P["snr"] * rounding, 0.3 * P["snr"] * noise)
    factor = np.where(faint | (distinct < P["ties"] - 0.1), np.maximum(factor, 1.3), factor)
    factor = np.where(distinct == 0, 4.0, factor)
    new = {
        "radius": r,
        "slope": slope,
        "curvature": curvature,
        "curvature_square": square,
        "time_step": time_step,
        "weight": weight,
        "next_radius": np.minimum(r * factor, 30 * lr),
        "stiffness": stiffness,
        "last_loss": m.centre,
        "predicted": time_step * slope_now**2,
        "used": time_step * safe / modes,
        "noise": noise,
        "batch": batch,
    }
    if m.valid.all():
        return new
    skipped = old | {"next_radius": r / 2, "predicted": 0 * r, "time_step": 0 * r}
    return {name: np.where(m.valid, new[name], skipped[name]) for name in new}

"""Sunlight on tilted panels, from the global irradiance on the horizontal, by pvlib.

It is split into beam and diffuse light after Erbs, Klein and Duffie (1982), and transposed after Hay and Davies (1980).
That model is linear in a plane's normal, so pvlib is asked for two planes, and any other follows from them exactly.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import DAY_MS, MINUTE_MS

ALBEDO = 0.2
_KNOT_MS, _CHUNK_MS = 5 * MINUTE_MS, 16 * DAY_MS


class Site(NamedTuple):
    latitude_deg: float
    longitude_deg: float


class Parts(NamedTuple):
    """The sun's position and the parts of its light, at some instants. Angles are in degrees."""

    zenith: FloatArray
    azimuth: FloatArray
    beam_w_m2: FloatArray  # normal to the sun
    global_w_m2: FloatArray
    diffuse_w_m2: FloatArray
    above_air_w_m2: FloatArray


def normals(tilt_deg: FloatArray, azimuth_deg: FloatArray) -> FloatArray:
    """Unit vectors as rows of east, north and up. Azimuth is clockwise from north."""
    tilt, azimuth = np.radians(tilt_deg), np.radians(azimuth_deg)
    return np.array([np.sin(tilt) * np.sin(azimuth), np.sin(tilt) * np.cos(azimuth), np.cos(tilt)])


@lru_cache(maxsize=8)  # all blocks of a host share these
def _sun_path(site: Site, chunk: int) -> FloatArray:
    """Every five minutes: the three rows of the direction to the sun, and the irradiance above the air."""
    import pandas as pd
    from pvlib import irradiance, solarposition

    times = pd.to_datetime(np.arange(chunk * _CHUNK_MS, (chunk + 1) * _CHUNK_MS + 1, _KNOT_MS), unit="ms", utc=True)
    sun = solarposition.ephemeris(times, *site)
    towards = normals(sun.apparent_zenith.to_numpy(), sun.azimuth.to_numpy())
    return np.vstack([towards, irradiance.get_extra_radiation(times.dayofyear.to_numpy())])


def split(site: Site, times_ms: IntArray, global_w_m2: FloatArray) -> Parts:
    """Where the sun is at some instants, and how much of the light comes straight from it."""
    from pvlib import irradiance

    path, (chunks, within_ms) = np.empty((4, len(times_ms))), np.divmod(times_ms, _CHUNK_MS)
    for chunk in np.unique(chunks).tolist():
        knots, past_ms = np.divmod(within_ms[chunks == chunk], _KNOT_MS)
        before, after = _sun_path(site, chunk)[:, knots], _sun_path(site, chunk)[:, knots + 1]
        path[:, chunks == chunk] = before + (after - before) * (past_ms / _KNOT_MS)
    east, north, up, above_air_w_m2 = path
    zenith, azimuth = np.degrees(np.arctan2(np.hypot(east, north), up)), np.degrees(np.arctan2(east, north)) % 360
    global_w_m2, height = np.maximum(global_w_m2, 0), np.cos(np.radians(zenith))
    days = 1 + (times_ms / DAY_MS) % 365.2425
    # An hour's mean, held while the sun is low, would pass for more beam than a clear sky has (Meinel's, plus a tenth).
    clear_w_m2 = 1.1 * above_air_w_m2 * 0.7 ** (np.maximum(height, 1e-3) ** -0.678)
    beam_w_m2 = np.minimum(irradiance.erbs(global_w_m2, zenith, days)["dni"], clear_w_m2)
    return Parts(zenith, azimuth, beam_w_m2, global_w_m2, global_w_m2 - beam_w_m2 * height, above_air_w_m2)


def skies(site: Site, times_ms: IntArray, global_w_m2: FloatArray) -> FloatArray:
    """A row (e, n, u, a, b) per instant: a plane whose normal is (x, y, z) gets max(ex + ny + uz, 0) + a + bz W/m²."""
    from pvlib import irradiance

    parts = split(site, times_ms, global_w_m2)
    zenith, azimuth = np.minimum(parts.zenith, 90), parts.azimuth

    def on_plane(tilt: FloatArray, facing: FloatArray) -> FloatArray:
        planes = irradiance.get_total_irradiance(tilt, facing, zenith, azimuth, *parts[2:], albedo=0, model="haydavies")
        return planes["poa_global"]

    # A plane that is edge-on to the sun sees only the even part of the sky; one that faces it sees the rest too.
    dome_w_m2 = on_plane(90 - zenith, azimuth + 180) * 2 / (1 + np.sin(np.radians(zenith)))
    direct_w_m2 = on_plane(zenith, azimuth) - dome_w_m2 * (1 + np.cos(np.radians(zenith))) / 2
    ground_w_m2 = ALBEDO * parts.global_w_m2
    evenly = (dome_w_m2 + ground_w_m2) / 2, (dome_w_m2 - ground_w_m2) / 2
    return np.column_stack([*(direct_w_m2 * normals(zenith, azimuth)), *evenly])

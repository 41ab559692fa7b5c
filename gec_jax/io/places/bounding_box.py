"""The bounding box that cuts a part out of a file of places."""

from collections.abc import Sequence

import numpy as np

from gec_jax.errors import InputError
from gec_jax.io.text import quoted


def checked_box(bbox: Sequence[float] | None) -> np.ndarray | None:
    """The four edges as an array, or None without a box."""
    if bbox is None:
        return None
    try:
        box = np.asarray(bbox.split(",") if isinstance(bbox, str) else bbox, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        box = np.zeros(0)
    if box.shape != (4,) or not np.isfinite(box).all() or box[2] > box[3]:
        raise InputError(
            f"--bbox cannot be {quoted(bbox)}. Give four finite numbers, west,east,south,north, with south "
            "not above north."
        )
    return box


def inside_box(positions: np.ndarray, box: np.ndarray | None, degrees: bool | None) -> np.ndarray:
    """Which positions lie in the box, edges included. In degrees, west above east crosses the date line."""
    if box is None:
        return np.ones(len(positions), dtype=bool)
    (west, east, south, north), (x, y) = box, positions.T
    if degrees and (max(-south, north) > 90 or min(west, east) < -180 or max(west, east) > 360):
        raise InputError("--bbox is not in degrees, as the file is. Give west,east,south,north: longitudes first.")
    if not degrees and west > east:
        raise InputError(f"--bbox has X0 = {west:g} above X1 = {east:g}. Give X0,X1,Y0,Y1.")
    if degrees:  # noqa: SIM108
        across = (east - west >= 360) | ((x - west) % 360 <= (east - west) % 360)
    else:
        across = (west <= x) & (x <= east)
    return across & (south <= y) & (y <= north)

"""--candidates: sites that could be built, listed after those that exist. Free of JAX."""

import dataclasses
import logging

import numpy as np

from gec_jax.settings.errors import InputError
from gec_jax.space.places import Attribute, Places

_log = logging.getLogger("gec_jax")


def with_candidates(sites: Places, candidates: Places) -> Places:
    """One list of sites, in which every id is different."""
    if sites.degrees != candidates.degrees:
        degrees, planar = ("--sites", "--candidates") if sites.degrees else ("--candidates", "--sites")
        raise InputError(f"{degrees} is in degrees but {planar} is in planar x and y. Give both in one system.")
    ids, taken = tuple(candidates.ids), set(sites.ids)
    if not taken.isdisjoint(ids):
        while not taken.isdisjoint(ids):
            ids = tuple(f"new-{name}" for name in ids)
        _log.info(f"--candidates has ids that --sites has too, so its sites are named like {ids[0]!r:.60}.")
    attributes = {}
    for flag, (values, unit) in sites.attributes.items():
        if candidates.attributes[flag].unit != unit:
            raise InputError(f"{flag} has different units in --sites and --candidates. Give both the same header.")
        attributes[flag] = Attribute(np.concatenate([values, candidates.attributes[flag].values]), unit)
    rows = None
    if sites.rows is not None and candidates.rows is not None:
        rows = np.concatenate([sites.rows, sites.rows.max() + candidates.rows])
    coordinates = np.concatenate([sites.coordinates, candidates.coordinates])
    return dataclasses.replace(sites, coordinates=coordinates, ids=(*sites.ids, *ids), rows=rows, attributes=attributes)

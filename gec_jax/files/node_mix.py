"""How nodes differ: from --tier and the columns of a site file to the mix of nodes. Free of JAX."""

import logging

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError, suggestion
from gec_jax.files.output import listing, quoted
from gec_jax.files.places.spec import KM_PER_UNIT
from gec_jax.limits import MAX_TIERS
from gec_jax.model.places import Mix, Places, site_mix, tier_mix
from gec_jax.settings.kinds import LENGTH, NODE_SIZE
from gec_jax.settings.scenario import Setup

_log = logging.getLogger("gec_jax")


def mix_of(settings: Setup, sites: Places | None) -> Mix | None:
    """None if all nodes are alike."""
    if sites is not None:
        mix = _of_sites(settings, sites) if sites.attributes else None
        described = {tier.name for tier in settings.tier if tier.range}
        has_ranges = "--range-column" in sites.attributes or (described and mix and described >= set(mix.tier_names))
        if settings.command == "plan" and not (has_ranges or settings.among(["range", "links"])):
            raise InputError(
                "plan needs to know how far each site is heard, since that decides where the storage goes. "
                "Give --range in km, --range-column, a range for every --tier, or --links."
            )
        return mix
    if not settings.tier:
        return None
    rows = [(t.density, t.range or settings.range, 1.0 if t.size is None else t.size) for t in settings.tier]
    return tier_mix([tier.name for tier in settings.tier], *np.array(rows, float).T)


def _of_sites(settings: Setup, sites: Places) -> Mix:
    names, tier = _tiers(settings, sites)
    ranges, sizes = (
        np.full(len(sites), settings.range if settings.is_given(Setup.range) else np.nan),
        np.ones(len(sites)),
    )
    for described in settings.tier:
        for values, value in ((ranges, described.range), (sizes, described.size)):
            if value is not None:
                values[tier == names.index(described.name)] = value
    if (column := sites.attributes.get("--range-column")) is None:
        ranges = np.where(np.isnan(ranges), settings.range, ranges)
    else:
        ranges = _filled("range", sites, column.values * KM_PER_UNIT[column.unit or "km"], ranges, LENGTH.high)
    if (column := sites.attributes.get("--size-column")) is not None:
        sizes = _filled("size", sites, column.values, sizes, NODE_SIZE.high)
    if not sizes.any():
        raise InputError("--size-column or --tier gives every site size 0, so none has a cache. Give one a size.")
    return site_mix(names, tier, ranges, sizes)


def _tiers(settings: Setup, sites: Places) -> tuple[list[str], NDArray[np.int32]]:
    if (column := sites.attributes.get("--tier-column")) is None:
        return [], np.zeros(len(sites), np.int32)
    number = {name: place for place, name in enumerate(dict.fromkeys(column.values.tolist()))}
    if len(number) > MAX_TIERS:
        raise InputError(
            f"--tier-column has {len(number):,} different values ({listing(map(quoted, number), 3)}), and the limit "
            f"is {MAX_TIERS} tiers. Choose a column with fewer."
        )
    for tier in settings.tier:
        if tier.name not in number:
            raise InputError(f"--tier {quoted(tier.name)} is not in --tier-column. {suggestion(tier.name, number)}")
    return list(number), np.array([number[name] for name in column.values.tolist()], np.int32)


def _filled(noun: str, sites: Places, values: NDArray, defaults: NDArray, most: float) -> NDArray[np.float64]:
    """A blank cell takes the value of its tier, or that of all nodes."""
    blank, filled = np.isnan(values), np.where(np.isnan(values), defaults, values)
    for site in np.flatnonzero(~(filled <= most)).tolist():
        problem = "is blank. Fill it in, or give --range for such sites" if blank[site] else f"is above {most:,.0f}"
        raise InputError(f"--{noun}-column: the {noun} of site {quoted(sites.ids[site])} {problem}.")
    if not filled.any():
        raise InputError(f"--{noun}-column is 0 for every site. Choose another column.")
    if blank.any():
        _log.info(f"--{noun}-column: {blank.sum():,} blank cells take the {noun} of their tier, or the usual one.")
    shown = f"{filled.min():.4g} to {filled.max():.4g}, with a median of {np.median(filled):.4g}"
    _log.info(f"--{noun}-column: from {shown}{' km' * (noun == 'range')}.")
    return filled

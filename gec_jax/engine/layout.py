"""One realization of nodes and users, before any policy has acted, and the stages that draw it."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from gec_jax.model.demand.columns import Rounding
from gec_jax.model.demand.requests import Shares
from gec_jax.model.demand.tilts import Reals
from gec_jax.model.demand.users import Users
from gec_jax.model.network import Network
from gec_jax.model.traits import Traits
from gec_jax.space.links import Links
from gec_jax.space.window import Window

# The size that each buffer needed.
Needed = dict[str, Int[Array, ""]]

# How many keys the stages of a realization share.
STAGE_KEYS = 4


class Realization(NamedTuple):
    """The `network` that a policy sees, and the `users` and `scored` nodes by which it is judged.

    `controls` have mean zero and serve as control variates. `needed` is the size that each buffer needed.
    """

    network: Network
    users: Users
    scored: Bool[Array, " nodes"]
    controls: Float[Array, " controls"]
    needed: Needed


class Nodes(NamedTuple):
    position: Float[Array, "nodes 2"]
    present: Bool[Array, " nodes"]
    scored: Bool[Array, " nodes"]
    traits: Traits | None = None


class Audience(NamedTuple):
    users: Users
    controls: Float[Array, " controls"]


class Neighbours(NamedTuple):
    """`space` and `window` are as in `Network`."""

    links: Links | None
    space: Float[Array, "nodes 3"] | None = None
    window: Window | None = None


class CatalogueArrays(NamedTuple):
    """The columns and their `shares` as a policy sees them. It is judged by those, or by `later_shares` if given."""

    popularity: Reals
    sizes: Reals | None
    shares: Shares
    rounding: Rounding | None = None
    later_shares: Shares | None = None


class Parts(NamedTuple):
    """What a realization is made of, none of which depends on the catalogue. Any part may be missing."""

    nodes: Nodes | None = None
    scoring: Audience | None = None
    fitting: Audience | None = None
    neighbours: Neighbours | None = None

    def joined(self, others: "Parts") -> "Parts":
        return Parts._make(other if own is None else own for own, other in zip(self, others, strict=True))

    def only(self, *names: str) -> "Parts":
        return Parts(**{name: getattr(self, name) for name in names})

    def network(self, catalogue: CatalogueArrays, reach: Array | None) -> Network:
        """Without a `reach`, the lists are left as long as they were built."""
        assert self.nodes is not None
        links, space, window = self.neighbours or Neighbours(None)
        links = links or no_links(len(self.nodes.present))
        users = None if self.fitting is None else self._with_requests(self.fitting.users, catalogue.shares)
        sizes = None if catalogue.sizes is None else jnp.asarray(catalogue.sizes)
        position, present, _, traits = self.nodes
        links, reach = (links, jnp.asarray(jnp.inf)) if reach is None else (links.within(reach), reach)
        return Network(
            position,
            present,
            links,
            reach,
            jnp.asarray(catalogue.popularity),
            users,
            sizes,
            space,
            jax.tree.map(jnp.asarray, traits),
            catalogue.rounding,
            window=window,
        )

    def realization(self, catalogue: CatalogueArrays, reach: Array | None, needed: Needed | None = None) -> Realization:
        assert self.nodes is not None and self.scoring is not None
        users, controls = self.scoring
        users = self._with_requests(users, catalogue.later_shares or catalogue.shares)
        return Realization(self.network(catalogue, reach), users, self.nodes.scored, controls, needed or {})

    def _with_requests(self, users: Users, shares: Shares) -> Users:
        assert self.nodes is not None
        return users._replace(popularity=shares.of(users), nodes=len(self.nodes.present))


class Stage(eqx.Module):
    """Draws one of the `Parts` into buffers of fixed sizes. Each compiles by itself, so that policies share it."""

    # The size of each buffer, by name.
    buffer_sizes: tuple[tuple[str, int], ...] = eqx.field(static=True, kw_only=True)

    @property
    def user_count(self) -> int:
        """How many users it draws, if it draws them one by one."""
        return 0

    @abc.abstractmethod
    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Nodes | Audience | Neighbours, Needed]:
        """The part, which is valid only if what it needed fits the `buffer_sizes`. All stages get the same `keys`."""


class Layout(eqx.Module):
    """A sampler of realizations: the parts that are `fixed`, and a stage for each of the others."""

    fixed: Parts
    stages: dict[str, Stage]
    reach: float

    @property
    def buffer_sizes(self) -> dict[str, int]:
        return {name: size for stage in self.stages.values() for name, size in stage.buffer_sizes}

    def scored_as(self, other: "Layout") -> "Layout":
        """The same, with the scoring users of another layout of the same nodes."""
        stages = {name: other.stages[name] if name == "scoring" else stage for name, stage in self.stages.items()}
        return Layout(self.fixed._replace(scoring=other.fixed.scoring), stages, self.reach)

    def draw(self, keys: PRNGKeyArray) -> tuple[Parts, Needed]:
        parts, needed = self.fixed, Needed()
        for name in filter(self.stages.__contains__, Parts._fields):
            part, more = self.stages[name].draw(keys, parts.nodes)
            parts, needed = parts.joined(one_part(name, part)), needed | more
        return parts, needed

    def sample(self, key: PRNGKeyArray, catalogue: CatalogueArrays) -> Realization:
        """One realization: pure, for `jit` and `vmap`. It raises at run time if a buffer was too small."""
        parts, needed = self.draw(jax.random.split(key, STAGE_KEYS))
        full = jnp.asarray([needed[name] > size for name, size in self.buffer_sizes.items()], bool).any()
        message = "A realization did not fit its buffers. Raise `headroom` in gec_jax.sampler()."
        return eqx.error_if(parts.realization(catalogue, jnp.asarray(self.reach), needed), full, message)

    def shortfall(self, needed: dict[str, np.ndarray]) -> dict[str, int]:
        """What each buffer that was too small would have had to hold."""
        return {name: int(most) for name, each in needed.items() if (most := each.max()) > self.buffer_sizes[name]}


def one_part(name: str, part: Nodes | Audience | Neighbours) -> Parts:
    return Parts._make(part if field == name else None for field in Parts._fields)


def no_links(rows: int) -> Links:
    nothing = jnp.zeros(rows, jnp.int32)
    return Links(nothing, nothing, nothing[:1], jnp.full(1, jnp.inf, float))


def bucket(size: float, multiple: int) -> int:
    """Round up to a multiple, and to one of 16 sizes in each doubling, so that like cases share a compilation."""
    step = max(multiple, 2 ** (math.ceil(size).bit_length() - 5))
    return max(1, math.ceil(size / step)) * step

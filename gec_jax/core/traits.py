"""What differs from node to node, as plain tuples. Free of JAX, since the host makes them."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Each = TypeVar("Each")


class Traits(NamedTuple, Generic[Each]):
    """For each node: the number of its `tier`, its `range` in km, and the `size` that multiplies its capacity.

    Nodes of one `kind` share the parameters of an untuned policy. Among random nodes, the kinds are the tiers.
    """

    tier: Each
    kind: Each
    range: Each
    size: Each


class Rounding(NamedTuple):
    """What float32 cannot work out for a policy whose capacity is `budget`, worked out on the host.

    A node with each of the rising `node_sizes` has so many whole `slots`. Where a slot is a unit of many bytes, that
    node has a `spare` fraction of one more, and each item leaves a `slack` fraction of its last unit empty. Both
    are in 2⁻³² of a unit.
    """

    budget: float
    node_sizes: NDArray[np.float64]
    slots: NDArray[np.float64]
    spare: NDArray[np.uint32] | None = None
    slack: NDArray[np.uint32] | None = None

"""The leaves of a policy's pytree by their dotted names, such as "net.layers.0.weight"."""

from typing import Any

import jax

from gec_jax.policies.base import P, Policy


def named_leaves(policy: Policy, whole: tuple[type, ...] = ()) -> dict[str, Any]:
    """Objects of the `whole` types count as leaves."""
    leaves = jax.tree_util.tree_leaves_with_path(policy, is_leaf=lambda node: isinstance(node, whole))
    return {dotted(path): leaf for path, leaf in leaves}


def with_leaves(policy: P, leaves: dict[str, Any]) -> P:
    """A copy in which those leaves have other values."""
    return jax.tree_util.tree_map_with_path(lambda path, leaf: leaves.get(dotted(path), leaf), policy)


def dotted(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")

"""Saving any policy to a parameter file, and making it again from one."""

import ast
import dataclasses
import logging
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.core.marks import MARKS, MarkFamily
from gec_jax.files import parameters as file
from gec_jax.files.output import FilePath, printable, quoted
from gec_jax.files.parameters import AGAIN, CUSTOM, Saved
from gec_jax.model.catalogue import Catalogue
from gec_jax.policies import POLICIES, AdaptiveGEC
from gec_jax.policies.base import Policy, dotted, named_leaves, with_leaves
from gec_jax.policies.independent import Rescaled
from gec_jax.settings.base import Values

# In a file, this comes before the name of a static field that is held as text.
_STATIC = "static field "
_SCALARS = bool | int | float | str
_NAMES = {kind: name for name, kind in (MARKS | POLICIES).items()}
# The shapes of the built-in fields that are neither one number nor by item. None stands for any number of rows.
_SHAPES: dict = {"revisions": (None, 26), "offsets": (None, 4), "slopes": (4, 7), "spans": (2,), "usual": (2,)}
_SHAPES |= dict.fromkeys(("overlap", "theirs", "mine", "offset"), (4,))
_log = logging.getLogger("gec_jax")


def save_policy(policy: Policy, path: FilePath) -> None:
    """Write any policy's parameters to a JSON file, for `load_policy`. `--params` also reads a built-in policy's.

    Of a policy of your own, the file holds the arrays, numbers and text in its fields, static or not, and no code.
    """
    write_policy(path, policy)


def load_policy(path: FilePath, like: Policy | None = None) -> Policy:
    """The policy in a file from `save_policy` or `gec tune`.

    A policy of your own needs `like`, an instance with the same structure and shapes, which may come from
    `equinox.filter_eval_shape`. Functions are taken from that.
    """
    if like is not None and not isinstance(like, Policy):
        raise InputError(f"like is {like!r:.60}. Give an instance of the policy's class, with arrays of its shapes.")
    return restore_policy(file.read_saved(path, "load_policy"), like.policy if isinstance(like, Rescaled) else like)[1]


def write_policy(
    path: FilePath, policy: Policy, *, catalogue: Catalogue | None = None, name: str = "", record: Values | None = None
) -> None:
    """`save_policy`, with what a command knows: the catalogue, the policy's `name`, and a `record` of the tuning."""
    if not isinstance(policy, Policy):
        raise InputError(f"{policy!r:.60} cannot be saved. Give a gec_jax.Policy, such as the `rule` of a result.")
    rescaled: Values | None = None
    if isinstance(policy, Rescaled):  # The file holds the inner policy, with these two beside it.
        rescaled, policy = {"keep": policy.keep, "add": policy.add}, policy.policy
    by_item = [*(rescaled or {}).values(), *(getattr(policy, field) for field in policy.item_parameters)]
    items = max((np.shape(values)[-1] for values in by_item if np.shape(values)[-1:] > (1,)), default=None)
    items, unit = (items, None) if catalogue is None else (len(catalogue) if by_item else None, catalogue.unit)
    name = ("hec" if name == "hec" else "gec") if type(policy) is AdaptiveGEC else _NAMES.get(type(policy), CUSTOM)
    fields = {field: _NAMES.get(type(value), value) for field, value in vars(policy).items() if value is not None}
    if name == CUSTOM or isinstance(fields.get("marks"), MarkFamily):
        saved = Saved(CUSTOM, items, _entries(policy), unit, rescaled, type(policy).__name__)
    else:
        plain = {field: np.asarray(value).tolist() for field, value in fields.items()}
        saved = Saved(name, items, plain, unit, rescaled, source=f"The policy for {printable(path)}")
        restore_policy(saved._replace(rescaled=None))  # What could not be read back is not written.
    file.write_parameters(path, saved, record or {})


def restore_policy(saved: Saved, like: Policy | None = None) -> tuple[str, Policy]:
    """The name and the policy in a file."""
    if saved.policy != CUSTOM:
        policy = _built(saved, AdaptiveGEC if saved.is_adaptive else POLICIES[saved.policy], saved.parameters)
        if like is not None and type(like) is not type(policy):
            found = f"{saved.source} holds a {type(policy).__name__}"
            raise InputError(f"{found}, but like is a {type(like).__name__}. Leave like out.")
    elif like is None:
        found = f"{saved.source} holds a policy of the class {quoted(saved.class_name)}"
        raise InputError(f"{found}. Pass one of those as like.")
    else:
        policy = _filled(saved, like)
    return saved.policy, policy if saved.rescaled is None else _built(saved, Rescaled, saved.rescaled, policy)


def _built(saved: Saved, kind: type[Policy], given: Values, *inner: Policy) -> Policy:
    """One of the package's classes, whose constructor checks the bounds."""
    fields = dataclasses.fields(kind)[len(inner) :]
    required = [field.name for field in fields if field.default is not None]
    file.check_keys(f"{saved.source}: parameters", given, required, [field.name for field in fields])
    by_item = (*kind.item_parameters, "keep", "add")
    try:
        return kind(*inner, **{name: _field(name, given[name], name in by_item, saved.items) for name in given})
    except InputError as error:
        raise InputError(f"{saved.source}: {error}") from None


def _field(name: str, value: PyTree, is_by_item: bool, items: int | None) -> PyTree:
    if name == "marks":
        file.check_name(name, value, MARKS)
        return value
    if name == "evenly":
        return _leaf(name, value, True)
    if name == "tiers":
        if not isinstance(value, list) or len({tier for tier in value if isinstance(tier, str)}) != len(value):
            raise InputError(f"tiers must be a list of different names. {AGAIN}")
        return value
    array = file.decoded(name, value, np.dtype(float))
    rows = array.shape[:-1][:1]
    shape = tuple(length or max(rows, default=1) for length in _SHAPES.get(name, ()))
    shapes = [(), (*rows, 1), (*rows, items)] if is_by_item else [shape]
    if array.shape not in shapes and (array.ndim or name not in ("offsets", "slopes")):
        raise InputError(f"{name} has shape {array.shape}, and needs {shapes[-1] or 'one number'}. {AGAIN}")
    if name != "decay" and not np.all(np.abs(array) <= limits.MAX_BYTES):
        raise InputError(f"{name} is too large or not a number (NaN). {AGAIN}")
    return array if array.ndim else array.item()


def _map_static(module: PyTree, change: Callable[[str, PyTree], PyTree], prefix: str = "") -> PyTree:
    """A copy with `change(name, value)` in each static field, of the module and of those inside it."""

    def inside(path: tuple, node: PyTree) -> PyTree:
        return _map_static(node, change, f"{prefix}{dotted(path)}.") if isinstance(node, eqx.Module) else node

    def is_inner(node: PyTree) -> bool:
        return isinstance(node, eqx.Module) and node is not module

    names = [field.name for field in dataclasses.fields(module) if field.metadata.get("static")]
    changed = jax.tree_util.tree_map_with_path(inside, module, is_leaf=is_inner)
    vars(changed).update({name: change(prefix + name, getattr(module, name)) for name in names})
    return changed


def _entries(policy: Policy) -> Values:
    """The leaves that are data, and the static fields. Those that are not plain values are as Python writes them."""
    leaves = named_leaves(policy).items()
    entries = {name: _as_numpy(leaf) for name, leaf in leaves if isinstance(leaf, _SCALARS) or eqx.is_array(leaf)}

    def note(name: str, value: PyTree) -> None:
        if "." not in name and isinstance(value, _SCALARS):
            entries[name] = np.asarray(value)
        elif not callable(value) and " at 0x" not in repr(value):  # Code has no such form.
            entries[_STATIC + name] = np.asarray(repr(value))

    _map_static(policy, note)
    return entries


def _filled(saved: Saved, like: Policy) -> Policy:
    name, given = saved.source, saved.parameters
    like = jax.tree.map(lambda leaf: jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf, like)
    for field in sorted(field for field in given.keys() ^ _entries(like).keys() if not field.startswith(_STATIC)):
        where = "the file, but not in like" if field in given else "like, but not in the file"
        raise InputError(f"{name}: the field {quoted(field)} is in {where}. Pass a policy of the same structure.")

    def static(field: str, old: PyTree) -> PyTree:
        if field in given:
            new = _leaf(f"{name}: {field}", given[field], old)
            if type(new) is not type(old) and (type(new), type(old)) != (int, float):
                raise InputError(f"{name}: {field} must be one {type(old).__name__}. {AGAIN}")
            return new
        text = given.get(_STATIC + field, repr(old))
        try:
            return old if text == repr(old) else ast.literal_eval(text)
        except (ValueError, SyntaxError, TypeError, RecursionError):
            found = f"{name}: {field} is {quoted(text)} in the file, but {quoted(repr(old))} in like"
            raise InputError(f"{found}. Pass the former.") from None

    old = named_leaves(like)
    leaves = {field: _leaf(f"{name}: {field}", given[field], old[field]) for field in old if field in given}
    if saved.class_name != type(like).__name__:
        _log.warning(f"{name} was saved from the class {quoted(saved.class_name)}, not {type(like).__name__}.")
    return _map_static(with_leaves(like, leaves), static)


def _leaf(where: str, value: PyTree, old: PyTree) -> PyTree:
    """The saved `value` in the type of the `old` one. An array must keep its shape, and a number may become one."""
    if isinstance(old, bool | str):
        if type(value) is not type(old):
            raise InputError(f"{where} is {quoted(value)}, and must be a {type(old).__name__}.")
        return value
    if isinstance(old, int | float):
        array = file.decoded(where, value, np.dtype(float))
        return array if array.ndim else value if type(value) is int else array.item()
    template = _as_numpy(old)
    array = file.decoded(where, value, template.dtype)
    if array.shape != template.shape and (array.size or template.size):
        shapes = f"{array.shape} in the file, but {template.shape} in like"
        raise InputError(f"{where} has shape {shapes}. Pass one of that shape.")
    if _is_key(old):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(old))
    array = array.reshape(template.shape).astype(old.dtype)
    return jnp.asarray(array) if isinstance(old, jax.Array) else array


def _is_key(value: PyTree) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _as_numpy(value: PyTree) -> np.ndarray:
    array = np.asarray(jax.random.key_data(value) if _is_key(value) else value)
    return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array

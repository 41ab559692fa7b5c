"""Saving any policy to a parameter file, and making it again from one."""

import ast
import dataclasses
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.core.marks import MarkFamily
from gec_jax.files.output import FilePath, printable, quoted
from gec_jax.files.parameters import ADAPTIVE_FIELDS, CUSTOM, FIELDS, Field, Saved, read_saved, write_parameters
from gec_jax.model.catalogue import Catalogue
from gec_jax.model.marks import MARKS
from gec_jax.policies import POLICIES
from gec_jax.policies.adaptive import AdaptiveGEC
from gec_jax.policies.base import Policy, dotted, named_leaves, with_fields, with_leaves
from gec_jax.policies.independent import Rescaled
from gec_jax.settings.base import Values

Module = TypeVar("Module", bound=eqx.Module)

# In a file, this comes before the name of a static field that is held as text.
_STATIC = "static field "
_SCALARS = bool | int | float | str
_FAMILY_NAMES = {family: name for name, family in MARKS.items()}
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
    name, saved = printable(path), read_saved(path, "load_policy")
    like = like and jax.tree.map(_zeros_for_shape, _without_rescaling(like)[0])
    if saved.policy != CUSTOM:
        if like is not None and type(like) is not (kind := _built_in_class(saved)):
            raise InputError(f"{name} holds a {kind.__name__}, but like is a {type(like).__name__}. Leave like out.")
        return restore_policy(saved)[1]
    if like is None:
        raise InputError(f"{name} holds a policy of the class {quoted(saved.class_name)}. Pass one of those as like.")
    policy = _filled(name, like, saved.parameters)
    if saved.class_name != type(like).__name__:
        _log.warning(f"{name} was saved from the class {quoted(saved.class_name)}, not {type(like).__name__}.")
    return policy if saved.rescaled is None else Rescaled(policy, **saved.rescaled)


def write_policy(
    path: FilePath, policy: Policy, *, catalogue: Catalogue | None = None, name: str = "", record: Values | None = None
) -> None:
    """`save_policy`, with what a command knows: the catalogue, the policy's `name`, and a `record` of the tuning."""
    if not isinstance(policy, Policy):
        raise InputError(f"{policy!r:.60} cannot be saved. Give a gec_jax.Policy, such as the `rule` of a result.")
    inner, rescaled = _without_rescaling(policy)
    name, unit = _built_in_name(inner, name), None if catalogue is None else catalogue.unit
    by_item = [*(rescaled or {}).values(), *(getattr(inner, field) for field in inner.item_parameters)]
    known_items = len(catalogue) if catalogue is not None and by_item else _item_count(by_item)
    if name == CUSTOM:
        parameters: Values = {key: _as_numpy(value) for key, value in _saved_values(inner).items()}
        parameters |= _static_texts(inner)
        saved = Saved(name, known_items, parameters, unit, rescaled, type(inner).__name__)
    else:
        saved = Saved(name, known_items, plain_parameters(inner, known_items), unit, rescaled)
    write_parameters(path, saved, record or {})


def restore_policy(saved: Saved) -> tuple[str, Policy]:
    """The name and the policy in the file of a built-in one."""
    policy = _built_in_class(saved)(**saved.parameters)
    return saved.policy, policy if saved.rescaled is None else Rescaled(policy, **saved.rescaled)


def plain_parameters(policy: Policy, items: int | None = None) -> Values:
    """A built-in policy's fields as names, floats and NumPy arrays, in the shapes that its file has."""
    fields = ADAPTIVE_FIELDS if "slopes" in vars(policy) else FIELDS[_built_in_name(policy)]
    items = items or _item_count([getattr(policy, name) for name in policy.item_parameters])

    def plain(name: str, value: Any) -> Any:
        if isinstance(value, MarkFamily):
            return _FAMILY_NAMES[type(value)]
        return value if (field := fields.get(name)) is None else _shaped(np.asarray(value, float), field, items)

    return {name: plain(name, value) for name, value in vars(policy).items() if value is not None}


def _item_count(by_item: list[Any]) -> int | None:
    """None if every parameter has one value for all items."""
    return max((np.shape(values)[-1] for values in by_item if np.shape(values)[-1:] > (1,)), default=None)


def _shaped(values: np.ndarray, field: Field, items: int | None) -> np.ndarray | float:
    """One value that stands for a whole list or table is written out."""
    if field.rows not in (None, "kinds"):
        values = np.atleast_2d(values)
    if not values.ndim or (values.size == 1 and values.ndim == 1 and not (field.length or items)):
        return values.item()
    rows = (field.rows,) if isinstance(field.rows, int) else values.shape[:-1]
    width = field.length or items or 1
    return values * np.ones((*rows, width)) if values.shape[-1] == 1 else values


def _built_in_class(saved: Saved) -> type[Policy]:
    return AdaptiveGEC if saved.is_adaptive else POLICIES[saved.policy]


def _built_in_name(policy: Policy, preferred: str = "") -> str:
    """The name under which `--params` can make the policy again, or `CUSTOM` if it needs the user's code."""
    names = {POLICIES[name]: name for name in FIELDS} | {AdaptiveGEC: "hec" if preferred == "hec" else "gec"}
    families = [type(value) for value in vars(policy).values() if isinstance(value, MarkFamily)]
    return names.get(type(policy), CUSTOM) if all(family in _FAMILY_NAMES for family in families) else CUSTOM


def _without_rescaling(policy: Policy) -> tuple[Policy, Values | None]:
    if isinstance(policy, Rescaled):  # The file holds the inner policy, with these two beside it.
        return policy.policy, {"keep": policy.keep, "add": policy.add}
    return policy, None


def _static_values(policy: Policy) -> Values:
    static = [field.name for field in dataclasses.fields(policy) if field.metadata.get("static")]
    return {name: value for name in static if isinstance(value := getattr(policy, name), _SCALARS)}


def _map_static(module: Module, change: Callable[[str, Any], Any], prefix: str = _STATIC) -> Module:
    """A copy with `change(name, value)` in each static field, of the module and of those inside it."""

    def inside(path: tuple, node: Any) -> Any:
        return _map_static(node, change, f"{prefix}{dotted(path)}.") if isinstance(node, eqx.Module) else node

    def is_inner(node: Any) -> bool:
        return isinstance(node, eqx.Module) and node is not module

    names = [field.name for field in dataclasses.fields(module) if field.metadata.get("static")]
    changed = jax.tree_util.tree_map_with_path(inside, module, is_leaf=is_inner)
    vars(changed).update({name: change(prefix + name, getattr(module, name)) for name in names})
    return changed


def _static_texts(policy: Policy) -> dict[str, str]:
    """The static fields that `_static_values` leaves out, as Python writes them. Code has no such form."""
    texts: dict[str, str] = {}

    def note(name: str, value: Any) -> Any:
        is_code = callable(value) or " at 0x" in repr(value)
        if not is_code and name.removeprefix(_STATIC) not in _static_values(policy):
            texts[name] = repr(value)
        return value

    _map_static(policy, note)
    return texts


def _with_static_texts(name: str, policy: Policy, parameters: Values) -> Policy:
    def restore(field: str, value: Any) -> Any:
        if (text := parameters.get(field, repr(value))) == repr(value):
            return value
        try:
            return ast.literal_eval(text)
        except (ValueError, SyntaxError, TypeError, RecursionError):
            raise InputError(
                f"{name}: {field} is {quoted(text)} in the file, but {quoted(repr(value))} in like. Pass the former."
            ) from None

    return _map_static(policy, restore)


def _zeros_for_shape(leaf: Any) -> Any:
    return jnp.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


def _saved_values(policy: Policy) -> Values:
    leaves = named_leaves(policy).items()
    data = {name: leaf for name, leaf in leaves if isinstance(leaf, _SCALARS | np.ndarray | np.generic | jax.Array)}
    return data | _static_values(policy)


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _as_numpy(value: Any) -> np.ndarray:
    array = np.asarray(jax.random.key_data(value) if _is_key(value) else value)
    return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array


def _filled(name: str, like: Policy, parameters: Values) -> Policy:
    wanted = _saved_values(like)
    for field in sorted({field for field in parameters if not field.startswith(_STATIC)} ^ wanted.keys()):
        where = "the file, but not in like" if field in parameters else "like, but not in the file"
        raise InputError(f"{name}: the field {quoted(field)} is in {where}. Pass a policy of the same structure.")
    values = {field: _decoded(f"{name}: {field}", parameters[field], old) for field, old in wanted.items()}
    static = {field: values[field] for field in _static_values(like)}
    for field, value in static.items():
        if type(value) is not type(wanted[field]) and (type(value), type(wanted[field])) != (int, float):
            raise InputError(f"{name}: {field} must be one {type(wanted[field]).__name__}. Save the policy again.")
    return _with_static_texts(name, with_fields(with_leaves(like, values), **static), parameters)


def _decoded(where: str, value: Any, old: Any) -> Any:
    """The saved `value` in the type of the `old` one. An array must keep its shape, and a number may become one."""
    if isinstance(old, bool | str):
        if type(value) is not type(old):
            raise InputError(f"{where} is {quoted(value)}, and must be a {type(old).__name__}.")
        return value
    template, cells = _as_numpy(old), np.array(value, object)
    is_real = template.dtype.kind == "f" or isinstance(old, int)
    types = (int, float) if is_real else (bool,) if template.dtype == bool else (int,)
    if not all(type(cell) in types or (is_real and cell in ("inf", "-inf")) for cell in cells.ravel()):
        raise InputError(f"{where} must hold a number or an array of type {template.dtype}. Save the policy again.")
    try:
        array = cells.astype(float if is_real else template.dtype)
    except OverflowError:
        raise InputError(f"{where} has a number that does not fit {template.dtype}. Save the policy again.") from None
    if isinstance(old, int | float):
        return array if array.ndim else value if type(value) is int else array.item()
    if array.shape != template.shape and (array.size or template.size):
        raise InputError(
            f"{where} has shape {array.shape} in the file, but {template.shape} in like. Pass one of that shape."
        )
    array = array.reshape(template.shape)
    if _is_key(old):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(old))
    return jnp.asarray(array, old.dtype) if isinstance(old, jax.Array) else array.astype(old.dtype)

"""Checking settings one by one and against each other, before any file is read or anything is compiled."""

from collections.abc import Iterable, Mapping
from typing import Any

from gec_jax import registry
from gec_jax.errors import InputError, flag, suggestion
from gec_jax.settings.kinds import shown
from gec_jax.settings.table import FUNCTIONS, MARKS, POLICY, RANDOM_NODES
from gec_jax.units import Bytes

_NEEDS = {
    "site_columns": ("sites",),
    "id_column": ("sites",),
    "merge_coincident": ("sites",),
    "window": ("sites",),
    "unit": ("sites", "users"),
    "bbox": ("sites", "users"),
    "user_columns": ("users",),
    "weight_column": ("users",),
    "site_crs": ("sites",),
    "user_crs": ("users",),
    "encoding": ("sites", "users", "popularity"),
    "layer": ("sites", "users", "popularity"),
    "item_column": ("popularity",),
    "count_column": ("popularity",),
    "bytes_column": ("popularity",),
    "weigh": ("bytes_column", "sizes"),
    "path_loss": ("hops",),
}
_EXCLUDES = {
    "sites": tuple(RANDOM_NODES),
    "popularity": ("zipf",),
    "bytes_column": ("sizes",),
    "realizations": ("precision",),
}
# Values that ask for nothing, and so need nothing.
_IDLE = {"weigh": "requests"}
_REQUIRED = {"place": ("sites",), "sweep": ("study", "out"), "paper": ("out",)}
_POLICY_PARAMETERS = tuple(name for name in POLICY if name not in ("policy", "params"))


class Settings:
    """A command's clean settings as attributes. `given` holds those that the user set."""

    def __init__(self, command: str, given: dict[str, Any]) -> None:
        self.command, self.given = command, given

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in FUNCTIONS[self.command]:
            raise AttributeError(name)
        return self.given.get(name, FUNCTIONS[self.command][name].default)

    def among(self, names: Iterable[str]) -> dict[str, Any]:
        """Those of `names` that the user set, with their values."""
        return {name: self.given[name] for name in names if name in self.given}


def clean_values(command: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Check each setting by itself. None, and a switch that is off, count as not given."""
    table = FUNCTIONS[command]
    for name in values:
        if name not in table:
            raise InputError(f"{command} has no setting {shown(name)}. {suggestion(name, table)}")
    clean = {name: table[name].kind.clean(flag(name), value) for name, value in values.items() if value is not None}
    return {name: value for name, value in clean.items() if value is not False}


def check_settings(command: str, values: Mapping[str, Any]) -> Settings:
    settings = Settings(command, clean_values(command, values))
    for name in _REQUIRED.get(command, ()):
        if name not in settings.given:
            raise InputError(f"{command} needs {flag(name)}. {FUNCTIONS[command][name].help}")
    if command not in ("sweep", "paper"):
        _check_scenario(settings)
    if command in ("simulate", "place") or (command in ("stats", "sampler") and settings.among(POLICY)):
        _check_policy(settings)
    if command == "compare":
        _check_comparison(settings)
    if command == "tune":
        _check_tuning(settings)
    return settings


def _refuse(settings: Settings, names: Iterable[str], context: str) -> None:
    for name in settings.among(names):
        raise InputError(f"{flag(name)} does not apply {context}. Leave one of them out.")


def _check_scenario(settings: Settings) -> None:
    for name, needed in _NEEDS.items():
        if name in settings.given and not settings.among(needed) and settings.given[name] != _IDLE.get(name):
            flags = " or ".join(flag(other) for other in needed if other != "sizes")
            raise InputError(f"{flag(name)} has no effect without {flags}. Add that.")
    for name in settings.among(_EXCLUDES):
        _refuse(settings, _EXCLUDES[name], f"with {flag(name)}")
    if settings.traffic == "uniform" and (settings.tilt != "none" or settings.pixel):
        name = "--pixel" if settings.pixel else "--tilt"
        raise InputError(f"{name} has no effect under uniform traffic. Add --traffic urban or --traffic rural.")
    if settings.sites is None:
        others = {option for entry in registry.PROCESSES.values() for option in entry.options}
        _refuse(
            settings, sorted(others - set(registry.PROCESSES[settings.nodes].options)), f"to --nodes {settings.nodes}"
        )
    for name, size in settings.among(["capacity", "cut_to"]).items():
        if isinstance(size, Bytes) and not settings.among(["bytes_column", "sizes"]):
            raise InputError(f"{flag(name)} is in bytes, but the items have no sizes. Add --bytes-column.")
    if settings.given.get("marks") == "fixed" and settings.mark_scale:
        _refuse(settings, ["mark_scale"], "to --marks fixed")


def _check_policy(settings: Settings) -> None:
    policy = settings.policy
    if settings.params is not None:
        _refuse(settings, _POLICY_PARAMETERS, "with --params, which holds the policy's parameters")
    elif policy is None:
        raise InputError(f"Give --policy ({', '.join(registry.POLICIES)}), or --params with a tuned policy.")
    elif isinstance(policy, str):
        entry = registry.POLICIES[policy]
        sizes = ["capacity", *filter(None, [entry.uniform_size])]
        _refuse(settings, (n for n in _POLICY_PARAMETERS if n not in (*sizes, *entry.options)), f"to --policy {policy}")
        if not settings.among(sizes):
            raise InputError(f"--policy {policy} needs a size. Give {' or '.join(map(flag, sizes))}.")
        if settings.capacity is not None:
            _refuse(settings, sizes[1:], "with --capacity")
            _check_whole_capacity(settings, policy)
    elif isinstance(policy, type):
        _refuse(settings, (name for name in _POLICY_PARAMETERS if name != "capacity"), "to a policy class")
        if settings.capacity is None:
            raise InputError(f"The class {policy.__name__} needs --capacity. Give that, or pass an instance.")
    else:
        _refuse(settings, _POLICY_PARAMETERS, "to a policy object, which holds its own parameters")


def _check_whole_capacity(settings: Settings, policy: str) -> None:
    if registry.POLICIES[policy].capped and not settings.capacity.is_integer():
        raise InputError(f"--capacity is {shown(settings.capacity)}, but {policy} needs a whole number of slots.")


def _check_comparison(settings: Settings) -> None:
    entries = {**registry.POLICIES, **registry.TUNED_POLICIES}
    named = [policy for policy in settings.policies if isinstance(policy, str)]
    for policy in named:
        if named.count(policy) > 1:
            raise InputError(f"--policies lists {policy} twice. List it once.")
    used = {option for policy in named for option in entries[policy].options}
    _refuse(settings, (name for name in MARKS if name not in used), "to any of these --policies")


def _check_tuning(settings: Settings) -> None:
    if len(settings.among(["hit", "capacity"])) != 1:
        raise InputError(
            "Give either --hit, for the least cache that reaches it, or --capacity, for the best hit rate."
        )
    goal = "hit" if settings.capacity is None else "capacity"
    allowed = ("mean", "p95") if goal == "hit" else ("hit", "gain")
    if settings.objective not in (None, *allowed):
        raise InputError(f"--objective {settings.objective} does not go with {flag(goal)}. Use {' or '.join(allowed)}.")
    if settings.objective == "gain" and settings.hops is None:
        raise InputError("--objective gain needs --hops, the number of nearest nodes that a request may try.")
    if settings.capacity is not None:
        _check_whole_capacity(settings, settings.policy)
    if settings.policy != "gec":
        _refuse(settings, ["mark_mean", *MARKS], f"to --policy {settings.policy}")
    shareable = {"gec": ("mark-mean", "mark-scale", "p0"), "hec": ("radius",)}.get(settings.policy, ())
    for name in settings.shared:
        if name not in shareable:
            raise InputError(f"--shared {name} does not apply to --policy {settings.policy}. Leave it out.")

"""The settings, and which command takes which. A setting `mark_mean` is the flag `--mark-mean`."""

from typing import Any, NamedTuple

from gec_jax import limits, registry
from gec_jax.settings.box import Box
from gec_jax.settings.kinds import Amount, Choice, File, Kind, Number, NumberOrNone, Numbers, Several, Switch, Text


class Setting(NamedTuple):
    kind: Kind
    default: Any
    help: str


# float32 squares lengths and multiplies them by densities, so both stay well inside its range.
_LENGTH = Number(1e-6, 1e6)
_LENGTH_OR_ZERO = Number(0, 1e6)
_SHARE = Number(0, 1, above=True)
_BOX = Several(Number(-1e9, 1e9), "X0,X1,Y0,Y1", 4)

RANDOM_NODES = {
    "density": Setting(Number(1e-12, 1e12), 0.1, "Nodes per km²."),
    "side": Setting(_LENGTH, 100.0, "Side of the square, in km."),
    "nodes": Setting(Choice(registry.PROCESSES), "poisson", "How nodes are scattered."),
    "edge": Setting(Choice(("torus", "middle")), "torus", "Wrap the square, or score only its central ninth."),
    "cluster_size": Setting(Number(0.1, 1e4), None, "Mean nodes in a cluster (thomas, matern-cluster)."),
    "cluster_radius": Setting(_LENGTH, None, "Spread of a cluster in km (thomas, matern-cluster)."),
    "repulsion": Setting(_SHARE, None, "Repulsion, from near 0 (Poisson) to 1 (ginibre)."),
    "jitter": Setting(_LENGTH_OR_ZERO, None, "Displacement of each node in km (lattice)."),
}

SITES = {
    "sites": Setting(File(arrays=True), None, "Real node positions, in place of a random pattern."),
    "unit": Setting(Choice(("km", "m", "ft")), None, "Unit of x and y in files; km unless given."),
    "site_columns": Setting(Text("lat=A,lon=B"), None, "Coordinate columns of --sites; or x=A,y=B."),
    "id_column": Setting(Text("COLUMN"), None, "Column of --sites that names each site."),
    "site_crs": Setting(Text("CRS"), None, "System of --sites, such as EPSG:2154, if the file declares none."),
    "bbox": Setting(
        Box(_BOX.each, _BOX.metavar, 4),
        None,
        "Keep only the sites and users in this box: west, east, south, north; or west=W,south=S,east=E,north=N.",
    ),
    "merge_coincident": Setting(Switch(), False, "Make one site of those at the same place."),
}

DEMAND = {
    "range": Setting(_LENGTH, 3.0, "Communication range in km."),
    "items": Setting(
        Number(1, limits.MAX_ITEMS, whole=True),
        None,
        "Catalogue size, 100 unless given. With --popularity: keep this many, and count the rest as misses.",
    ),
    "zipf": Setting(Number(0, 100), 0.1, "Exponent of Zipf popularity."),
    "popularity": Setting(File(arrays=True), None, "Counts for each item, or a request log."),
    "item_column": Setting(Text("COLUMN"), None, "Column of --popularity that names the item."),
    "count_column": Setting(Text("COLUMN"), None, "Column of --popularity that holds the counts."),
    "bytes_column": Setting(Text("COLUMN"), None, "Column of --popularity that holds each item's size in bytes."),
    "sizes": Setting(Numbers(), None, "Each item's size in bytes, in the order of an array of popularity or of rank."),
    "weigh": Setting(Choice(("requests", "bytes")), "requests", "With sizes: which hit rate to aim at and report."),
    "users": Setting(File(arrays=True), None, "Where requests arise; otherwise uniform."),
    "user_columns": Setting(Text("lat=A,lon=B"), None, "Coordinate columns of --users; or x=A,y=B."),
    "user_crs": Setting(Text("CRS"), None, "System of --users, if the file declares none."),
    "weight_column": Setting(Text("COLUMN"), None, "Column of --users that holds each one's weight."),
    "encoding": Setting(Text("NAME"), None, "Encoding of text files that are not UTF-8, such as cp1251 or gbk."),
    "layer": Setting(Text("NAME"), None, "Layer, sheet or archive member to read; or sites=A,users=B."),
    "traffic": Setting(Choice(("uniform", "urban", "rural")), "uniform", "Lognormal traffic field."),
    "tilt": Setting(
        Choice(("none", "exponential", "two-level", "zipf")), "none", "How traffic changes local popularity."
    ),
    "pixel": Setting(_LENGTH, None, "Pixel of the traffic field in km."),
}

EFFORT = {
    "bundles": Setting(
        NumberOrNone(Number(1, 1024, whole=True)),
        None,
        "About how many bundles of like items a cache holds; none places item by item. Chosen unless given.",
    ),
    "seed": Setting(Number(0, 2**32 - 1, whole=True), 0, "Same seed, same numbers."),
    "realizations": Setting(Number(1, limits.MAX_REALIZATIONS, whole=True), None, "Run exactly this many."),
    "precision": Setting(Number(1e-6, 1), 1e-3, "Or run until the hit rate's standard error is this small."),
    "truncation": Setting(Number(1e-7, 0.1), 1e-4, "Most bias that cut neighbour lists may add to the hit rate."),
}

_SAMPLING = {name: setting for name, setting in EFFORT.items() if name != "bundles"}

MARKS = {
    "marks": Setting(Choice(registry.MARKS, objects=True), None, "Family of GEC's marks; gamma unless given."),
    "mark_scale": Setting(_LENGTH_OR_ZERO, None, "Variance / mean of the marks in km; 1 unless given, 0 is fixed."),
    "decay": Setting(Number(1e-6, 1e9, infinite=True), None, "Decay per km of soft exclusion; 10 unless given."),
    "p0": Setting(Number(0, 1), None, "Chance that a surviving node stores the item; 1 unless given."),
}

_CAPACITY = Setting(Amount(), None, "Items per node, or with sizes bytes such as 500MB: a cap, or else a mean.")
POLICY = {
    "policy": Setting(Choice(registry.POLICIES, objects=True), None, "Who stores what."),
    "capacity": _CAPACITY,
    "radius": Setting(_LENGTH_OR_ZERO, None, "One exclusion distance in km for all items (hec, matern1)."),
    "mark_mean": Setting(_LENGTH_OR_ZERO, None, "One mean mark in km for all items (gec)."),
    **MARKS,
    "params": Setting(File(), None, "Take the policy and its parameters from a file that `gec tune` wrote."),
}

_CUT = {
    "cut_to": Setting(
        Amount(whole=True), None, "Cut every cache to this many slots or bytes, least popular items first."
    )
}
_MULTI_HOP = {
    "hops": Setting(Number(1, 64, whole=True), None, "Add the multi-hop gain over this many nearest nodes."),
    "path_loss": Setting(Number(0, 8), 2.0, "Path-loss exponent of the multi-hop gain."),
}
_PLOT = {"plot": Setting(File(), None, "Draw a figure: a .png, .pdf or .svg file.")}
_QUANTILE = {"quantile": Setting(_SHARE, 0.95, "Share of the nodes whose items must fit the cache.")}
_HEADROOM = Setting(Number(1, 1000), 1.25, "Factor on the usual size of each buffer.")
_OUT_FOLDER = {"out": Setting(File(metavar="DIR"), None, "Folder to write to.")}

SCENARIO = {**RANDOM_NODES, **SITES, **DEMAND}

COMMANDS: dict[str, dict[str, Setting]] = {
    "compare": {
        "hit": Setting(_SHARE, 0.7, "Hit rate to reach."),
        **_QUANTILE,
        "policies": Setting(
            Several(Choice((*registry.POLICIES, *registry.TUNED_POLICIES), objects=True), "A,B,..."),
            registry.COMPARED_BY_DEFAULT,
            "Policies to size.",
        ),
        **_PLOT,
        "curves": Setting(Switch(), False, "Also measure cache size against hit rate, as --plot does."),
        **MARKS,
        **SCENARIO,
        **EFFORT,
    },
    "simulate": {
        **POLICY,
        **_CUT,
        **_MULTI_HOP,
        "details": Setting(Switch(), False, "Add each item's hit rate and every overflow probability to the JSON."),
        **SCENARIO,
        **EFFORT,
    },
    "tune": {
        "out": Setting(File(), None, "Parameter file to write."),
        "policy": Setting(Choice(registry.TUNABLE), "gec", "Whose parameters to tune."),
        "hit": Setting(_SHARE, None, "Find the least cache that reaches this hit rate."),
        "capacity": _CAPACITY._replace(help="Or find the best hit rate within this many items or bytes per node."),
        "objective": Setting(
            Choice(("mean", "p95", "hit", "gain")),
            None,
            "With --hit: mean (unless given) or p95. With --capacity: hit (unless given) or gain, the multi-hop gain.",
        ),
        "marks": MARKS["marks"],
        "mark_mean": Setting(_LENGTH_OR_ZERO, None, "Hold the mean mark at this many km."),
        "mark_scale": MARKS["mark_scale"]._replace(help="Hold the marks' scale at this many km."),
        "decay": MARKS["decay"]._replace(help="Hold the decay at this value per km."),
        "p0": MARKS["p0"]._replace(help="Hold p0 at this value."),
        "shared": Setting(
            Several(Choice(("mark-mean", "mark-scale", "p0", "radius")), "A,B,..."),
            (),
            "Parameters that have one value for all items.",
        ),
        "steps": Setting(Number(1, 1e6, whole=True), None, "Gradient steps; 300 unless given."),
        "batch": Setting(Number(2, 4096, whole=True), None, "Realizations for each step. Raise it for many devices."),
        **_MULTI_HOP,
        **_PLOT,
        **SCENARIO,
        **EFFORT,
    },
    "place": {
        "out": Setting(File(), None, "Placement to write: CSV, or by its ending .geojson, .gpkg or .parquet."),
        **POLICY,
        **_CUT,
        **_PLOT,
        **SITES,
        **DEMAND,
        "bundles": EFFORT["bundles"],
        "seed": EFFORT["seed"],
        "truncation": EFFORT["truncation"],
    },
    "stats": {
        "window": Setting(_BOX, None, "Rectangle in which the sites were observed."),
        "r": Setting(Several(_LENGTH_OR_ZERO, "R,R,..."), None, "Distances in km."),
        "envelopes": Setting(Number(0, 9999, whole=True), None, "Poisson patterns to compare with; --plot uses 99."),
        **_PLOT,
        **POLICY,
        "item": Setting(
            Number(1, limits.MAX_ITEMS, whole=True), 1, "With a policy: describe the nodes that store this rank's item."
        ),
        **SCENARIO,
        **_SAMPLING,
        "realizations": EFFORT["realizations"]._replace(help="Simulated patterns to pool; 32 unless given."),
        "precision": Setting(Number(1e-6, 1), None, "Or run until F's standard error is this small at every distance."),
    },
    "sweep": {"study": Setting(File(), None, "TOML file of settings."), **_OUT_FOLDER, **_PLOT, **SCENARIO, **EFFORT},
    "paper": {**_OUT_FOLDER, **_SAMPLING},
}

# Functions of the Python API that take settings but are no command.
FUNCTIONS = {**COMMANDS, "sampler": {**POLICY, **SCENARIO, "truncation": EFFORT["truncation"], "headroom": _HEADROOM}}

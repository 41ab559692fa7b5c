"""Slots needed against messages sent: the default scenario on a smaller torus. python experiments/messages.py FIGURE"""

import sys

import numpy as np
from matplotlib.figure import Figure

import gec_jax
from gec_jax.theory import counting_bound

HIT = 0.7
SCENARIO = {"side": 50, "realizations": 32}
COLOUR = "#0072B2"
# The label, the settings, and a capacity just under what is needed, or None for a policy without a cap.
POINTS = [
    ("0\nindependent", {"policy": "independent"}, 42),
    *(
        (f"{count}\ncapped-gec", {"policy": "capped-gec", "exchanges": count}, slots)
        for count, slots in ((1, 33), (2, 32), (3, 31), (5, 31))
    ),
    ("up to 31 rounds\npivotal", {"policy": "pivotal"}, None),
    ("until settled\nbest-response", {"policy": "best-response"}, 30),
    ("30 more\nannealed", {"policy": "annealed", "rounds": 30}, 30),
    ("300 more\nannealed", {"policy": "annealed", "rounds": 300}, 29),
    ("a planner\npipage", {"policy": "pipage"}, 31),
]


def slots_needed(settings: dict, under: int) -> tuple[float, float]:
    """Where the line through two capacities meets the hit rate, and its standard error."""
    low, high = (gec_jax.simulate(capacity=slots, **settings, **SCENARIO) for slots in (under, under + 1))
    return under + (HIT - low.hit) / (high.hit - low.hit), high.hit_se / (high.hit - low.hit)


def without_a_cap(policy: str) -> tuple[float, float, float]:
    """The slots that hold everything at 95% of the nodes, their standard error, and the mean cache."""
    row = gec_jax.compare(policies=[policy], hit=HIT, **SCENARIO)[policy]
    return row.slots, row.slots_se, row.cache_mean


def main(path: str) -> None:
    gec_jax.use_all_cores()
    survey = gec_jax.sampler().survey
    whole = np.arange(101)
    limit = np.interp(HIT, [counting_bound(survey.popularity, slots, survey.coverage) for slots in whole], whole)
    axes = Figure(figsize=(10.5, 4.2), layout="constrained").subplots()
    for place, (label, settings, under) in enumerate(POINTS):
        if under is None:
            slots, se, mean = without_a_cap(settings["policy"])
            axes.plot([place, place], [mean, slots], ":", color=COLOUR)
            axes.plot(place, mean, "o", color=COLOUR, markerfacecolor="white")
            axes.annotate(f"mean {mean:.1f}", (place, mean), (0, -15), textcoords="offset points", ha="center")
        else:
            slots, se = slots_needed(settings, under)
        print(f"{label!r:32} {slots:.2f} ± {se:.2f}", flush=True)
        axes.errorbar(place, slots, se, fmt="o", color=COLOUR)
        axes.annotate(f"{round(slots, 1):g}", (place, slots), (0, 7), textcoords="offset points", ha="center")
    axes.axhline(limit, color="black")
    axes.annotate(f"limit: {limit:.1f}", (-0.3, limit), (0, 4), textcoords="offset points")
    axes.set_xticks(range(len(POINTS)), [label for label, _, _ in POINTS], fontsize=9)
    axes.set(xlabel="messages to each neighbour", ylabel=f"slots for hit rate {HIT}", ylim=(27, 45))
    axes.grid(axis="y", color="0.93")
    axes.figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])

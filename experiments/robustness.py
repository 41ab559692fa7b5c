"""Do random gamma marks beat fixed ones when conditions are not those that were tuned for?

Policies are tuned once, for the best hit rate at one mean cache, and scored under each condition. That may change
the mean cache too, so each GEC is held against HEC at the mean that GEC has there. Last, GEC is tuned anew.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

import gec_jax
from gec_jax.policies import HEC

SCENARIO = {"side": 60, "items": 30}
CAPACITY, STEPS, REALIZATIONS, HELD_SCALE = 9, 150, 128, 0.4
DISTANCE_ERROR = 0.3
TIERS = {"macro": {"density": 0.015, "range": 5.5}, "small": {"density": 0.085, "range": 2.3}}
CONDITIONS = {
    "as tuned": {},
    "two tiers": {"tier": TIERS},
    "outage 0.3": {"outage": 0.3},
    "shadowing 8 dB": {"radio": "snr", "shadowing": 8},
    "distances off by 30%": {},
    "half the density": {"density": 0.05},
    "twice the density": {"density": 0.2},
}


class Misjudging(gec_jax.Policy):
    """Each node takes each distance for a lognormal multiple of the true one."""

    rule: gec_jax.Policy

    def place(self, key: jax.Array, network: gec_jax.Network) -> jax.Array:
        error_key, rule_key = jax.random.split(key)
        links = network.neighbours
        believed = links.distance * jnp.exp(DISTANCE_ERROR * jax.random.normal(error_key, links.distance.shape))
        return self.rule.place(
            rule_key, network._replace(neighbours=links._replace(distance=believed).within(network.reach))
        )

    def neighbourhood(self, survey: gec_jax.Survey) -> gec_jax.Neighbourhood:
        return gec_jax.Neighbourhood(
            min(survey.true_reach, math.exp(3 * DISTANCE_ERROR) * self.rule.neighbourhood(survey).reach)
        )


def tuned(policy: str, **settings: object) -> gec_jax.Policy:
    return gec_jax.tune(policy, capacity=CAPACITY, steps=STEPS, precision=0.003, **SCENARIO, **settings).rule


def main() -> None:
    gec_jax.use_all_cores()
    hec = tuned("hec")
    assert isinstance(hec, HEC)
    rules = {"gec": tuned("gec"), f"gec, scale {HELD_SCALE}": tuned("gec", mark_scale=HELD_SCALE), "hec": hec}
    rules |= {
        name: gec_jax.sampler(name, capacity=CAPACITY, **SCENARIO).policy for name in ("capped-gec", "independent")
    }
    print(f"median tuned scale: {np.median(rules['gec'].mark_scale):.3f} km")
    for condition, settings in CONDITIONS.items():

        def score(rule: gec_jax.Policy, condition: str = condition, settings: dict = settings) -> tuple[float, ...]:
            is_blind = condition.startswith("distances") and rule.coordination != "none"
            result = gec_jax.simulate(
                Misjudging(rule) if is_blind else rule, realizations=REALIZATIONS, **SCENARIO, **settings
            )
            return result.hit, result.hit_se, result.cache_mean

        scores = {name: score(rule) for name, rule in rules.items()}
        (hit, se, mean), (more_hit, _, more_mean) = (
            scores["hec"],
            score(dataclasses.replace(hec, radius=0.95 * hec.radius)),
        )
        print(condition)
        for name, (own_hit, own_se, own_mean) in scores.items():
            lead = own_hit - hit - (more_hit - hit) / (more_mean - mean) * (own_mean - mean)
            against = f"  against hec {lead:+.4f} ± {math.hypot(se, own_se):.4f}" * name.startswith("gec")
            print(f"  {name:16} hit {own_hit:.4f} ± {own_se:.4f}  mean cache {own_mean:5.2f}{against}", flush=True)
    for condition in ("two tiers", "outage 0.3", "shadowing 8 dB"):
        scale = np.median(tuned("gec", **CONDITIONS[condition]).mark_scale)
        print(f"tuned under {condition}: median scale {scale:.3f} km", flush=True)


if __name__ == "__main__":
    main()

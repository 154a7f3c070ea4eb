"""A distortion whose family is a number, so that one compiled program serves many families."""

import jax
import jax.numpy as jnp

import jaxrisk as jrk

SMOOTH = {
    "Identity": jrk.Identity(),
    "MinVar": jrk.MinVar(1.0),
    "MaxVar": jrk.MaxVar(1.0),
    "MinMaxVar": jrk.MinMaxVar(1.0),
    "MaxMinVar": jrk.MaxMinVar(1.0),
    "Wang": jrk.Wang(1.0),
}
KINKED = {
    "ExpectedShortfall": jrk.ExpectedShortfall(tail=0.5),
    "ValueAtRisk": jrk.ValueAtRisk(tail=0.5),
}


class OneOf(jrk.Distortion):
    members: tuple
    chosen: jax.Array

    def _pick(self, results):
        return jax.tree.map(lambda *each: jnp.stack(each)[self.chosen], *results)

    def formula(self, u):
        branches = [lambda u, member=member: member.formula(u) for member in self.members]
        return jax.lax.switch(self.chosen, branches, u)

    @property
    def kinks(self):
        return self._pick([member.kinks for member in self.members])

    @property
    def is_concave(self):
        return self._pick([member.is_concave for member in self.members])


def one_of(distortion):
    name = type(distortion).__name__
    group = SMOOTH if name in SMOOTH else KINKED
    members = tuple({**group, name: distortion}.values())
    strong = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(float)), members)
    return OneOf(strong, jnp.asarray(list(group).index(name)))

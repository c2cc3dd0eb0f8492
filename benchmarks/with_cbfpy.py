"""The problems in cbfpy, with ElastiQP, compiled whole by JAX.

The SIHRD barriers are scaled so that their rows are of order 1, without which cbfpy's relaxation changes the answer.
"""

import jax
import jax.numpy as jnp
import numpy as np
from cbfpy import CBF, CBFConfig

from benchmarks import problems as p

SETTINGS = {"backend": "elastiqp", "solver_tol": 1e-6, "cbf_relaxation_penalty": 1e4, "control_relaxation_penalty": 1e6}


class Sihrd(CBFConfig):
    def __init__(self):
        super().__init__(n=5, m=1, u_min=[0.0], u_max=[1.0], **SETTINGS)

    def f(self, z):
        return jnp.array(p.rates(z, 0.0))

    def g(self, z):
        infection = p.BETA * z[0] * z[1] / p.N
        return jnp.array([[infection], [-infection], [0.0], [0.0], [0.0]])

    def h_2(self, z):
        return (p.BOUNDS - jnp.array([z[2], z[4]])) / 100

    def alpha_2(self, h_2):
        return p.INNER * h_2

    def alpha(self, h):
        return p.OUTER * h


class Robots(CBFConfig):
    def __init__(self, robots):
        self.pairs = np.triu_indices(robots, 1)
        super().__init__(n=2 * robots, m=2 * robots, u_min=-np.ones(2 * robots), u_max=np.ones(2 * robots), **SETTINGS)

    def f(self, z):
        return jnp.zeros(self.n)

    def g(self, z):
        return jnp.eye(self.n)

    def h_1(self, z):
        points = z.reshape(-1, 2)
        return ((points[self.pairs[0]] - points[self.pairs[1]]) ** 2).sum(axis=1) - 1


def sihrd_filter():
    cbf = CBF.from_config(Sihrd())
    return jax.jit(lambda x: cbf.safety_filter(x, jnp.zeros(1)))


def robot_filter(robots):
    cbf, goal = CBF.from_config(Robots(robots)), -p.circle(robots)
    return jax.jit(lambda x: cbf.safety_filter(x, goal - x))


def sihrd_ensemble():
    """From starts to final states, with one RK4 step a day."""
    policy = sihrd_filter()

    def day(x, _):
        u = policy(x)[0]
        first = jnp.array(p.rates(x, u))
        second = jnp.array(p.rates(x + first / 2, u))
        third = jnp.array(p.rates(x + second / 2, u))
        return x + (first + 2 * (second + third) + jnp.array(p.rates(x + third, u))) / 6, None

    return jax.jit(jax.vmap(lambda x: jax.lax.scan(day, x, length=p.DAYS)[0]))

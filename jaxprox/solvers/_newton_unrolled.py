"""The derivative of one damped Newton step."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.problem import Problem
from jaxprox.solvers._faces import face_at, has_faces
from jaxprox.solvers._newton_model import NewtonModel, with_derivatives


def with_step_derivatives(
    problem: Problem, like: Tree, model: NewtonModel, damping: Array, z: Array
) -> Array:
    """The proposal `z` as a function of the model.

    The active-set method holds each entry that reaches the edge of its face, even if the model
    falls beyond it. Its `z` then minimises the model in the other entries alone.
    """
    if problem.prox._is_zero or not (model.dense and has_faces(problem, like)):
        return with_derivatives(problem, like, model, damping, z)
    face = face_at(problem, like, model.x, model.grad)
    held = ~face.free | (z == face.lower) | (z == face.upper)
    edge = jnp.where(face.free, jnp.where(z == face.lower, face.lower, face.upper), model.x)
    edge = jnp.where(held, edge, 0)
    root = lax.rsqrt(model.metric * (1 + damping))  # in these units the diagonal is about 1

    def field(u: Array) -> Array:
        d = root * u - model.x
        return root * (
            face.slope + model.product(d) + (face.curvature + damping * model.metric) * d
        )

    u = implicit.fixed_point(z / root, field, lambda u: jnp.where(held, edge / root, u))
    return z + root * (u - lax.stop_gradient(u))

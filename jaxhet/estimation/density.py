"""The log posterior as a pure function of one unbounded vector."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhet.calibration.problem import Layout, Values
from jaxhet.core.extras import load
from jaxhet.core.parameters import at_working_precision, flat
from jaxhet.core.status import SolveError
from jaxhet.core.tracing import Function, Program, trace
from jaxhet.estimation.priors import Prior

Position = Float[Array, " n"] | Float[np.ndarray, " n"]


class LogPosterior:
    """The log of likelihood times prior, as a function of a position in R^n, for any sampler or optimiser.

    Each parameter is mapped onto its prior's support, by an exponential or a logistic function for instance, and the
    density includes the Jacobian of that map. It is minus infinity wherever `log_likelihood_of` is not finite, as
    when the economy has no solution or no determinacy. Call it under `jit`: outside, such a failure raises instead.
    """

    def __init__(self, log_likelihood_of: Function, priors: Mapping[str, Prior]) -> None:
        at_working_precision((), None)
        distributions = load("numpyro.distributions")
        if not isinstance(priors, Mapping) or not priors:
            raise SolveError('Give at least one prior, by name: {"rho": jaxhet.priors.beta(mean=0.5, sd=0.2)}.')
        for name, prior in priors.items():
            if not isinstance(prior, distributions.Distribution) or prior.support.is_discrete:
                raise SolveError(
                    f"The prior of {name!r} must be a continuous NumPyro distribution, such as one from "
                    f"jaxhet.priors; got {type(prior).__name__}. Set a fixed parameter inside the function."
                )
        self.log_likelihood_of = log_likelihood_of
        self.priors = dict(priors)
        self._maps = {name: distributions.biject_to(prior.support) for name, prior in priors.items()}
        self.layout = Layout(tuple(priors), tuple(prior.shape() for prior in priors.values()))
        shapes = (self._maps[name].inverse_shape(prior.shape()) for name, prior in priors.items())
        self._unbounded = Layout(tuple(priors), tuple(shapes))

    def __call__(self, position: Position) -> Float[Array, ""]:
        parameters = self.parameters(position)
        value = self.log_likelihood_of(dict(parameters)) + self.log_jacobian(position)
        value += sum(jnp.sum(prior.log_prob(parameters[name])) for name, prior in self.priors.items())
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def parameters(self, position: Position) -> dict[str, Array]:
        """The parameters at a position."""
        return {name: self._maps[name](part) for name, part in self._unbounded.split(jnp.asarray(position)).items()}

    def position(self, parameters: Mapping[str, ArrayLike]) -> Float[Array, " n"]:
        """The inverse of `parameters`."""
        return flat({name: to.inv(jnp.asarray(parameters[name], float)) for name, to in self._maps.items()})

    def log_jacobian(self, position: Position) -> Float[Array, ""]:
        """The log density of the position less that of the parameters."""
        parts = self._unbounded.split(jnp.asarray(position))
        parameters = self.parameters(position)
        terms = [jnp.sum(self._maps[name].log_abs_det_jacobian(parts[name], parameters[name])) for name in parts]
        return jnp.sum(jnp.stack(terms))


def entries_at(density: LogPosterior, position: Position) -> Float[Array, " entries"]:
    """The parameters as one vector, in the order of `density.layout`."""
    return flat(density.parameters(position))


def prior_sample(density: LogPosterior, key: PRNGKeyArray, count: int = 4000) -> Float[np.ndarray, "count n"]:
    """Positions drawn from the priors. One that cannot be drawn from, such as a flat one, gives standard normals."""
    columns = []
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    for (name, prior), own in zip(density.priors.items(), jax.random.split(key, len(density.priors)), strict=True):
        to_support = density._maps[name]
        try:
            column = np.asarray(to_support.inv(prior.sample(own, (count,))))
        except NotImplementedError:
            column = generator.normal(size=(count, *to_support.inverse_shape(prior.shape())))
        columns.append(np.clip(column, -1e300, 1e300).reshape(count, -1))
    return np.concatenate(columns, axis=1)


def checked_start(density: LogPosterior, start: Values, default: Position) -> Float[np.ndarray, " n"]:
    """The position of a user's start. Parameters that it leaves out are taken from `default`."""
    if not isinstance(start, Mapping):
        raise SolveError(f"start must be a dict of parameters, or a list of such dicts; got {start!r}.")
    parameters = density.layout.split(density.layout.join({**density.parameters(default), **start}, "start"))
    for name, value in parameters.items():
        if not (np.all(density.priors[name].support(value)) and np.isfinite(density._maps[name].inv(value)).all()):
            raise SolveError(f"{name} starts at {value}, which is not strictly inside the support of its prior.")
    return np.asarray(density.position(parameters))


def program_of(density: LogPosterior, example: Position) -> Program:
    """`density` with a digest of what it computes, so that the same function and priors reuse compiled code."""
    result: Any = trace(density.log_likelihood_of, density.parameters(example)).outputs
    if getattr(result, "shape", None) != ():
        found = f"shape {result.shape}" if hasattr(result, "shape") else f"a {type(result).__name__}"
        raise SolveError(f"The function must return the log likelihood as one number; it returns {found}.")
    program = trace(lambda given: density(given["position"]), {"position": example})
    return dataclasses.replace(program, function=density, identity=id(density.log_likelihood_of))

"""The result of an estimation, and ArviZ's diagnostics of its draws."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxhet.calibration.problem import Matrix, Vector
from jaxhet.calibration.result import describe, entries
from jaxhet.core.display import format_table, printable
from jaxhet.core.extras import load
from jaxhet.core.parameters import whole_number
from jaxhet.core.status import SolveError
from jaxhet.core.tracing import Function, trace, why_it_fails
from jaxhet.estimation.priors import Prior

_SUMMARIES = {
    "mean": lambda x: np.mean(x, axis=(0, 1)),
    "s.d.": lambda x: np.std(x, axis=(0, 1), ddof=1),
    "5%": lambda x: np.quantile(x, 0.05, axis=(0, 1)),
    "95%": lambda x: np.quantile(x, 0.95, axis=(0, 1)),
}


class EstimationWarning(UserWarning):
    """The chains mixed poorly, or the mode or the normal approximation around it is in doubt."""


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """What `estimate` found. Values are NumPy scalars and arrays, by name.

    Attributes:
        priors: As they were given.
        mode: The parameters at which likelihood times prior is highest.
        log_density: The log of likelihood times prior at the mode.
        standard_errors: The posterior s.d. by Laplace's approximation. NaN where that does not hold.
        covariance: The posterior covariance by the same, in the order of `priors`.
        log_marginal_likelihood: The log density of the data by the same. Priors are not rescaled for any region
            where the model has no solution.
        draws: Arrays of shape `(chains, draws, ...)`, without warm-up. Empty if `draws=0`, as are the next three.
        r_hat: The rank-normalised split R-hat, which is near 1 if the chains agree.
        effective_draws: The bulk effective sample size, over all chains.
        statistics: The sampler's record of each draw, such as `"n_steps"`, the number of gradients that it took.
        warnings: Each reason to doubt the result, with its remedy.
    """

    priors: dict[str, Prior]
    mode: dict[str, Any]
    log_density: float
    standard_errors: dict[str, Any]
    covariance: Matrix
    log_marginal_likelihood: float
    draws: dict[str, Float[np.ndarray, "chains draws ..."]] = dataclasses.field(default_factory=dict)
    r_hat: dict[str, Any] = dataclasses.field(default_factory=dict)
    effective_draws: dict[str, Any] = dataclasses.field(default_factory=dict)
    statistics: dict[str, Float[np.ndarray, "chains draws"]] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether there was nothing to warn of."""
        return not self.warnings

    @property
    def divergences(self) -> int:
        """How many draws had a trajectory cut short, by a sharp bend or by a point of zero density."""
        return int(np.sum(self.statistics.get("diverging", 0)))

    def each_draw(self, function: Function, *, count: int = 200) -> PyTree[np.ndarray]:
        """`function(parameters)` at `count` evenly spaced draws, or at all if there are fewer, stacked on a first axis.

        The function must work under `jit`. If it fails at a draw, that is an error.
        """
        pooled = {name: x.reshape(-1, *x.shape[2:]) for name, x in self._sampled().items()}
        total = len(next(iter(pooled.values())))
        places = np.linspace(0, total - 1, min(whole_number("count", count, least=1), total)).round().astype(int)
        rows = [{name: jnp.asarray(x[place]) for name, x in pooled.items()} for place in places]
        trace(function, rows[0])
        compiled = jax.jit(lambda parameters: function(parameters))  # a new function, so that no old trace is reused
        results = [jax.device_get(compiled(row)) for row in rows]
        failed = (k for k, result in enumerate(results) if any(np.isnan(x).all() for x in jax.tree.leaves(result)))
        if (first := next(failed, None)) is not None and (reason := why_it_fails(function, rows[first])):
            raise SolveError(f"The function fails at the draw {describe(rows[first])}. {reason[1]}", reason[0])
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    def to_arviz(self) -> Any:
        """Convert the draws and the sampler's statistics, for ArviZ's plots and summaries.

        Returns:
            ArviZ's `InferenceData`, or from ArviZ 1 on a `DataTree`. That takes a slash in a name for a path, so
            there `K/Y` is called `K_over_Y`.

        Raises:
            SolveError: If the estimation stopped at the mode.
        """
        arviz = load("arviz")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=self._sampled(), sample_stats=self.statistics)
        draws = {name.replace("/", "_over_"): x for name, x in self._sampled().items()}
        if len(draws) < len(self.draws):
            raise SolveError("Two parameters have the same name once / is written as _over_. Rename one.")
        return arviz.from_dict({"posterior": draws, "sample_stats": self.statistics})

    def _sampled(self) -> dict[str, np.ndarray]:
        if not self.draws:
            raise SolveError("This estimation stopped at the mode. Run it with draws=1000, say.")
        return self.draws

    def __repr__(self) -> str:
        means, spreads = ({name: _prior_moment(prior, k) for name, prior in self.priors.items()} for k in (0, 1))
        columns = {"prior mean": means, "prior s.d.": spreads, "mode": self.mode}
        if self.draws:
            columns |= {key: {name: of(x) for name, x in self.draws.items()} for key, of in _SUMMARIES.items()}
            columns |= {"R-hat": self.r_hat, "effective": self.effective_draws}
            title = "Posterior: {} x {} draws, {} divergent".format(*self.statistics["lp"].shape, self.divergences)
        else:
            columns["s.d."] = self.standard_errors
            title = "Posterior mode"
        styles = {"R-hat": ".3f", "effective": ".0f"}
        cells = [[format(x, styles.get(key, ".4g")) for x in entries(by).values()] for key, by in columns.items()]
        kinds = {name: type(prior).__name__.removeprefix("Root") for name, prior in self.priors.items()}
        families = [kind for name, kind in kinds.items() for _ in range(np.size(self.mode[name]))]
        rows = list(zip(entries(self.mode), families, *cells, strict=True))
        table = format_table(["parameter", "prior", *columns], rows)
        title += f"; log marginal likelihood {self.log_marginal_likelihood:.2f} (Laplace)"
        return "\n\n".join([title, table, *map(printable, self.warnings)])


def _prior_moment(prior: Prior, which: int) -> np.ndarray:
    """The mean or the s.d., from a formula if NumPyro has one, and otherwise from a sample."""
    prior = jax.tree.map(jnp.asarray, prior)  # Python's floats raise an error where a moment is infinite
    try:
        moment = np.sqrt(prior.variance) if which else prior.mean
    except NotImplementedError:
        try:
            moment = (np.std if which else np.mean)(np.asarray(prior.sample(jax.random.key(0), (100_000,))), axis=0)
        except NotImplementedError:
            moment = np.nan
    return np.broadcast_to(moment, prior.shape())


def diagnose(draws: Float[np.ndarray, "entries chains draws"]) -> tuple[Vector, Vector]:
    """R-hat and the effective draws of each entry. A single chain is compared with itself, half against half."""
    arviz = load("arviz")
    half = draws.shape[2] // 2
    compared = draws if draws.shape[1] > 1 else draws[:, 0, : 2 * half].reshape(len(draws), 2, half)
    with np.errstate(all="ignore"):
        return np.array([float(arviz.rhat(x)) for x in compared]), np.array([float(arviz.ess(x)) for x in draws])

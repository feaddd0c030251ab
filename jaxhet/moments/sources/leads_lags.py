"""Variables that span dates: leads, lags, differences, and sums of them."""

import dataclasses
import numbers

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxhet.core.parameters import whole_number
from jaxhet.distributions.permanent_income import Policy, Variable
from jaxhet.distributions.process import evaluate


@dataclasses.dataclass(frozen=True, eq=False)
class OverTime:
    """`sum of coefficient * variable at date`, for one household. Date 0 is the population's own.

    They add, subtract and scale: `lead("savings", 2) - 0.5 * lag("assets")`.
    """

    terms: tuple[tuple[int, ArrayLike, Variable], ...]
    __array_ufunc__ = None

    def __add__(self, other: "Quantity") -> "OverTime":
        return OverTime(self.terms + over_time(other).terms)

    def __mul__(self, factor: ArrayLike) -> "OverTime":
        if not isinstance(factor, numbers.Real | jax.Array) or jnp.ndim(factor):
            raise TypeError("A lead or a lag can be multiplied by one number only. For a product use covariance.")
        return OverTime(tuple((date, factor * coefficient, x) for date, coefficient, x in self.terms))  # pyright: ignore

    def __sub__(self, other: "Quantity") -> "OverTime":
        return self + -over_time(other)

    def __rsub__(self, other: "Quantity") -> "OverTime":
        return -self + other

    def __neg__(self) -> "OverTime":
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__


Quantity = Variable | OverTime


def over_time(quantity: Quantity) -> OverTime:
    return quantity if isinstance(quantity, OverTime) else OverTime(((0, 1.0, quantity),))


def spans_dates(*quantities: Quantity | None) -> bool:
    return any(isinstance(quantity, OverTime) for quantity in quantities)


def _shifted(quantity: Quantity, periods: int) -> OverTime:
    return OverTime(tuple((date + periods, *rest) for date, *rest in over_time(quantity).terms))  # pyright: ignore


def lead(variable: Quantity, periods: int = 1) -> OverTime:
    """The same household's `variable`, `periods` later."""
    return _shifted(variable, whole_number("periods", periods))


def lag(variable: Quantity, periods: int = 1) -> OverTime:
    """The same household's `variable`, `periods` earlier. Those born since then are left out."""
    return _shifted(variable, -whole_number("periods", periods))


def change(variable: Quantity, periods: int = 1) -> OverTime:
    """`x[t + periods] - x[t]`. For the change up to `t`, take its `lag`."""
    return lead(variable, periods) - variable


def growth(variable: Variable, periods: int = 1) -> OverTime:
    """`log x[t + periods] - log x[t]`."""
    return change(log(variable), periods)


def log(variable: Variable) -> Variable:
    """The natural log of a variable. It must be positive wherever the moment's households are."""
    if isinstance(variable, OverTime):
        raise TypeError("Take the log first, and then the lead or lag: lead(log(x)).")
    if not isinstance(variable, str) and not callable(variable):
        return jnp.log(jnp.asarray(variable))

    def logged(policy: Policy) -> ArrayLike:
        values = evaluate(variable, policy)
        # Where the log does not exist it must not put NaN in the derivatives of households that are elsewhere.
        return jnp.where(values <= 0, -jnp.inf, jnp.log(jnp.where(values <= 0, 1, values)))

    return logged

"""Roots of a few equations that are costly to evaluate and may have no value at a trial point.

Optimistix's root finders cannot carry a warm start between evaluations or step back from NaN, and its bisection
raises in a batch. Here the function is evaluated at one place in one loop, so that it is compiled once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhet.core.parameters import Scalar, Tree
from jaxhet.numerics.batching import Flag, left_behind
from jaxhet.numerics.linear.dense import largest_relative_gain
from jaxhet.runtime.jaxprs import traced_once
from jaxhet.runtime.waiting import reported

Vector = Float[Array, " n"]

_TOLERANCE = 1e-11
_PROBE = 1e-4  # the relative size of a finite difference
_FINE = 1e-2  # of a probe, which then gets slopes to about five digits
_SMALLEST_SCALE = 1e-2  # an unknown nearer zero is measured as if it were this large
_MAX_SETBACKS = 4  # costly failed trials, for each unknown
_RETREAT = 0.3  # the share that is tried again of a step that found no value
_NEAR = 0.05  # the relative distance over which a slope is trusted
_SINGULAR_GAIN = 3e4  # the relative gain that a singular system shows in slopes of five digits

ROUGHNESS = 2e-3
"""A rough trial may err by about this share of the function's change since the trial before."""
_ROUGH_PROBE = 4e-2
_HASTY_SLACK = 30
_ROUGH_UNTIL = 1e-8  # the relative distance from the root


class Root(NamedTuple):
    """The best point found, with the function's value and what else it found there."""

    point: Vector
    residual: Vector
    found: Any
    converged: Flag
    no_sign_change: Flag
    """A single equation had the same sign wherever it was tried."""
    one_of_many: Flag
    """The search moved to a point where the equations are singular. It is false unless that was asked."""
    slopes: Float[Array, "n n"] | None
    """For several equations, the last estimate of their Jacobian."""
    bracket: Float[Array, "2 2"] | None
    """For one equation, the nearest points at which it was negative and positive, each with its value there."""


class Pace(NamedTuple):
    """What a search asks of its next trial."""

    hasty: Flag
    """Whether to give up early, since a careful search will follow."""
    rough: Flag
    """Whether an error of `ROUGHNESS` will do."""
    impatient: Flag
    """Whether to give up once the rest of a large batch has finished."""


class _Box(NamedTuple):
    guess: Vector
    low: Vector
    high: Vector
    rough: Flag
    """Whether the next trial is a rough one."""

    def scale(self, x: Vector) -> Vector:
        return jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(self.guess)), _SMALLEST_SCALE)

    def size(self, x: Vector) -> Vector:
        """What changes at `x` are small beside. A guess that was much too large must not coarsen them."""
        return jnp.maximum(jnp.maximum(jnp.abs(x), 1e-3 * jnp.abs(self.guess)), _SMALLEST_SCALE)

    def near(self, x: Vector, other: Vector, share: float) -> Flag:
        return jnp.all(jnp.abs(x - other) <= share * jnp.minimum(self.size(x), self.size(other)))

    def probe(self, x: Vector) -> Vector:
        """A small step in each coordinate, toward the side with more room."""
        size = max(_PROBE, 10 * float(jnp.finfo(x.dtype).eps) ** 0.5) * self.size(x)
        wide = jnp.minimum(_ROUGH_PROBE * self.size(x), (self.high - self.low) / 10)
        size = jnp.where(self.rough, wide, size)
        return jnp.where(self.high - x >= x - self.low, size, -size)

    def reach(self, x: Vector, step: Vector) -> Scalar:
        """The share of `step` that neither triples a coordinate nor comes too near a bound."""
        room = jnp.where(step > 0, self.high - x, x - self.low)
        return jnp.minimum(1, jnp.min(jnp.minimum(0.8 * room, 2 * self.scale(x)) / jnp.abs(step)))

    def scan(self, attempt: Int[Array, ""], hurried: Flag) -> Vector:
        """Where to look if the guess has no value: ever further to each side, one coordinate at a time."""
        size = self.guess.size
        length = 2.0 ** (attempt // (2 * size)).astype(self.guess.dtype) * self.scale(self.guess)
        length *= jnp.where(hurried, 0.5, 0.01)
        step = jnp.where(jnp.arange(size) == attempt // 2 % size, jnp.where(attempt % 2 == 0, -length, length), 0)
        return jnp.clip(self.guess + step, 0.99 * self.low + 0.01 * self.guess, 0.99 * self.high + 0.01 * self.guess)


class _Rational(NamedTuple):
    """One equation: rational interpolation through the last three points, kept inside a bracket once there is one.

    Excess supply has a pole where savings explode, which a ratio of two lines follows much better than a secant.
    """

    points: Float[Array, "3"]
    values: Float[Array, "3"]
    negative: Float[Array, "2"]
    """The latest point at which the function was negative, and its value there."""
    positive: Float[Array, "2"]
    box: _Box
    sensitivity: Vector

    @classmethod
    def start(cls, box: _Box) -> "_Rational":
        nan = jnp.full(3, jnp.nan, box.guess.dtype)
        return cls(nan, nan, nan[:2], nan[:2], box, nan[:1])

    def update(self, trial: Vector, value: Vector, valid: Flag) -> tuple["_Rational", Vector, Flag]:
        """The state after this trial, the next trial, and whether that is too near to tell apart."""
        new = self._recorded(trial, value, valid)
        box = new.box
        here = new.points[:1]
        slope, step = new._slope_and_step()
        inward = jnp.where(valid, new._inward(step), (here + trial) / 2)
        outward = jnp.where(valid, new._outward(step), _RETREAT * (trial - here))
        proposal = jnp.where(new.no_sign_change(), here + outward, inward)
        # A secant from afar may be much too steep, and its step too short to show that.
        too_short = jnp.abs(proposal - here) < 1e-3 * jnp.abs(box.probe(here))
        proposal = jnp.where(
            valid & too_short & ~box.near(here, new.points[1], _NEAR), here + box.probe(here), proposal
        )

        closing_in = ~new.no_sign_change() | (jnp.abs(new.values[0]) < 0.01 * jnp.abs(new.values[1]))
        resolution = jnp.where(closing_in, 2, 1e4) * jnp.finfo(here.dtype).eps * box.scale(here)
        stuck = ~(jnp.abs(proposal - here) > resolution)[0]
        sensitivity = jnp.where(jnp.isnan(self.sensitivity), jnp.abs(slope) * box.scale(here), self.sensitivity)
        return new._replace(sensitivity=sensitivity), proposal, stuck

    def _recorded(self, trial: Vector, value: Vector, valid: Flag) -> "_Rational":
        """Until there is a bracket, a trial without a value becomes a bound."""
        clear_of_noise = jnp.abs(value[0]) > 10 * ROUGHNESS * jnp.abs(value[0] - self.values[0])
        signed = valid & (clear_of_noise | ~self.box.rough)
        wall = ~valid & self.no_sign_change()
        return self._replace(
            points=jnp.where(valid, jnp.concatenate([trial, self.points[:2]]), self.points),
            values=jnp.where(valid, jnp.concatenate([value, self.values[:2]]), self.values),
            negative=jnp.where(signed & (value[0] < 0), jnp.append(trial, value), self.negative),
            positive=jnp.where(signed & (value[0] > 0), jnp.append(trial, value), self.positive),
            box=self.box._replace(
                low=jnp.where(wall & (trial < self.points[0]), trial, self.box.low),
                high=jnp.where(wall & (trial > self.points[0]), trial, self.box.high),
            ),
        )

    def _slope_and_step(self) -> tuple[Scalar, Scalar]:
        """The last secant's slope, and the rational step if it goes the secant's way."""
        x, x1, x2 = self.points
        f, f1, f2 = self.values
        slope = (f - f1) / (x - x1)
        older_slope = (f - f2) / (x - x2)
        secant = -f / slope
        rational = -f * (f1 - f2) / (f1 * older_slope - f2 * slope)
        return slope, jnp.where((rational * secant > 0) & jnp.isfinite(rational), rational, secant)

    def _outward(self, step: Scalar) -> Vector:
        """The step without a bracket. It grows where the function is flat."""
        here = self.points[:1]
        flat = ~(jnp.abs(self.values[0] - self.values[1]) > 1e-9 * jnp.abs(self.values[0]))
        outward = jnp.where(flat, 4 * (here - self.points[1]), step)
        outward = jnp.where(jnp.isnan(self.points[1]), self.box.probe(here), outward)
        return outward * self.box.reach(here, outward)

    def _inward(self, step: Scalar) -> Scalar:
        """The next point in a bracket, which is its middle if the step leaves it or the residual has not halved."""
        target = self.points[0] + step
        inside = (target - self.negative[0]) * (target - self.positive[0]) < 0
        slow = jnp.abs(self.values[0]) > 0.5 * jnp.fmax(*jnp.abs(self.values[1:]))
        return jnp.where(inside & ~slow, target, (self.negative[0] + self.positive[0]) / 2)

    def no_sign_change(self) -> Flag:
        return jnp.isnan(self.negative[0] + self.positive[0])

    def levelling_off(self) -> Flag:
        """Whether the function steepens, yet gains ever less and is far from zero. At a pole its gains would grow."""
        gains = jnp.abs(jnp.diff(self.values))
        slopes = gains / jnp.abs(jnp.diff(self.points))
        small = gains[0] < 0.05 * jnp.abs(self.values[0])
        return self.no_sign_change() & small & (gains[0] < gains[1]) & (slopes[0] > 1.5 * slopes[1])

    def steepness(self) -> Vector:
        """The lesser slope through the last points, per relative change in `x`."""
        slopes = jnp.abs((self.values[0] - self.values[1:]) / (self.points[0] - self.points[1:]))
        return jnp.fmin(*slopes) * self.box.size(self.points[:1])

    def knows_slope_at(self, x: Vector) -> Flag:
        return self.box.near(x, self.points[:2], _NEAR) & (self.steepness()[0] > 0)


class _Broyden(NamedTuple):
    """Several equations: Broyden's method from a difference Jacobian, which is renewed when progress is poor.

    A step is accepted if the next Newton step would be shorter (Deuflhard's test), so units do not matter.
    """

    point: Vector
    value: Vector
    jacobian: Float[Array, "n n"]
    column: Int[Array, ""]
    """The column being differenced; -1 before the first point, and `n` while stepping."""
    length: Scalar
    fresh: Flag
    """Whether the Jacobian was differenced at `point`."""
    box: _Box
    sensitivity: Vector
    differenced_at: Vector

    @classmethod
    def start(cls, box: _Box) -> "_Broyden":
        nan = box.guess * jnp.nan
        identity = jnp.eye(nan.size, dtype=nan.dtype)
        return cls(box.guess, nan, identity, jnp.int32(-1), jnp.ones((), nan.dtype), jnp.asarray(False), box, nan, nan)

    def update(self, trial: Vector, value: Vector, valid: Flag) -> tuple["_Broyden", Vector, Flag]:
        size = trial.size
        scale = self.box.scale(self.point)
        first = self.column < 0
        stepping = self.column == size
        probing = ~first & ~stepping
        moved = (trial - self.point) / scale
        change = value - self.value

        corrections = jnp.linalg.solve(self.jacobian, jnp.stack([self.value, value], axis=1)) / scale[:, None]
        before, after = jnp.linalg.norm(corrections, axis=0)
        taken = jnp.minimum(1, jnp.linalg.norm(moved) / before)
        accepted = valid & (first | (stepping & (after < (1 - taken / 4) * before)))
        # Broyden's update along a coordinate is that column's finite difference.
        updated = self.jacobian + jnp.outer(change - self.jacobian @ (moved * scale), moved / scale) / (moved @ moved)
        jacobian = jnp.where(valid & (probing | (stepping & accepted)), updated, self.jacobian)
        point = jnp.where(accepted, trial, self.point)
        residual = jnp.where(accepted, value, self.value)

        unproven = (after < 1e-4) & ~self.knows_slope_at(point)
        renew = jnp.where(accepted, first | (after > 0.5 * before) | unproven, stepping & ~self.fresh)
        column = jnp.where(renew, 0, self.column + (probing & valid)).astype(jnp.int32)
        shorter = jnp.where(stepping & self.fresh, taken / 3, self.length)
        length = jnp.where(accepted, jnp.minimum(1, 3 * self.length), shorter)
        fresh = jnp.where(probing, True, self.fresh & ~accepted)

        step = -jnp.linalg.solve(jacobian, residual)
        probe = jnp.where(probing & ~valid, -moved * scale / 2, (jnp.arange(size) == column) * self.box.probe(point))
        proposal = point + jnp.where(column < size, probe, jnp.minimum(length, self.box.reach(point, step)) * step)
        known = jnp.isnan(self.sensitivity) & (column == size)
        sensitivity = jnp.where(known, jnp.abs(jacobian) @ scale, self.sensitivity)
        stuck = ~(jnp.linalg.norm((proposal - point) / scale) > 2 * jnp.finfo(point.dtype).eps) | (length < 1e-6)
        place = jnp.where(probing & (column == size), point, self.differenced_at)
        return _Broyden(point, residual, jacobian, column, length, fresh, self.box, sensitivity, place), proposal, stuck

    def no_sign_change(self) -> Flag:
        return jnp.asarray(False)

    def levelling_off(self) -> Flag:
        return jnp.asarray(False)

    def steepness(self) -> Vector:
        return jnp.where(jnp.isnan(self.sensitivity), jnp.nan, jnp.abs(self.jacobian) @ self.box.size(self.point))

    def knows_slope_at(self, x: Vector) -> Flag:
        """Broyden's updates correct a Jacobian from afar only along the steps taken."""
        return self.box.near(x, self.differenced_at, 10 * _NEAR)


class _Best(NamedTuple):
    point: Vector
    value: Vector
    found: Any
    rough: Flag


class _Search(NamedTuple):
    strategy: _Rational | _Broyden
    trial: Vector
    carried: Any
    best: _Best
    first_size: Vector
    stalls: Int[Array, ""]
    setbacks: Int[Array, ""]
    accepted: Flag
    evaluations: Int[Array, ""]
    hasty: Flag
    done: Flag


class _RankTest(NamedTuple):
    """A search, followed by a finite difference in each unknown."""

    search: _Search
    slopes: Float[Array, "n n"]
    column: Int[Array, ""]


class _RootFinder(NamedTuple):
    evaluate: Callable[[Vector, Any, Pace], tuple[Vector, Any, Any]]
    costly: Callable[[Any], Flag]
    box: _Box
    carried: Any
    persistent: Flag
    tolerance: float
    usual: float
    """The tolerance by default, from which the allowances for noise follow."""

    def init(self, hasty: Flag, found: Any) -> _Search:
        # Broyden's method takes several times as many trials if they are rough.
        box = self.box._replace(rough=hasty & (self.box.guess.size == 1))
        nan = box.guess * jnp.nan
        return _Search(
            strategy=(_Rational if box.guess.size == 1 else _Broyden).start(box),
            trial=box.guess,
            carried=self.carried,
            best=_Best(box.guess, nan, found, box.rough),
            first_size=nan,
            stalls=jnp.int32(0),
            setbacks=jnp.int32(0),
            accepted=jnp.asarray(False),
            evaluations=jnp.int32(0),
            hasty=hasty,
            done=jnp.asarray(False),
        )

    def unfinished(self, search: _Search) -> Flag:
        return ~search.done

    def pace(self, search: _Search) -> Pace:
        """What follows the search itself gets no second attempt, and so has no haste."""
        hasty = search.hasty & ~search.done
        return Pace(hasty, search.strategy.box.rough, hasty & ~self.persistent)

    def step(self, search: _Search) -> _Search:
        # Under `vmap` a row that has finished takes the step too. From NaN its solvers stop at once.
        trial = jnp.where(self.unfinished(search), search.trial, jnp.nan)
        return self._after(search, *self.evaluate(trial, search.carried, self.pace(search)))

    def unfinished_test(self, test: _RankTest) -> Flag:
        return self.unfinished(test.search) | (test.search.accepted & (test.column < len(test.slopes)))

    def step_of_test(self, test: _RankTest) -> _RankTest:
        search, slopes, column = test
        box = search.strategy.box
        searching = self.unfinished(search)
        chosen = jnp.arange(len(slopes)) == column
        probe = search.best.point + chosen * _FINE * box.probe(search.best.point)
        trial = jnp.where(searching, search.trial, jnp.where(self.unfinished_test(test), probe, jnp.nan))
        found = self.evaluate(trial, search.carried, self.pace(search))
        slopes = jnp.where(chosen, (found[0] - search.best.value)[:, None], slopes)
        return _RankTest(_select(searching, self._after(search, *found), search), slopes, column + ~searching)

    def _after(self, search: _Search, value: Vector, carried: Any, found: Any) -> _Search:
        value = reported(value)
        unknowns = value.size
        rough = search.strategy.box.rough
        valid = jnp.all(jnp.isfinite(value))
        first_size = jnp.where(valid & jnp.isnan(search.first_size), jnp.abs(value), search.first_size)
        strategy, proposal, stuck = search.strategy.update(search.trial, value, valid)

        error, least_before = (_error(x, strategy, first_size) for x in (value, search.best.value))
        least_before = jnp.where(search.best.rough & ~rough, jnp.inf, least_before)
        better = (error < least_before) | (search.evaluations == 0)
        best = _select(better, _Best(search.trial, value, found, rough), search.best)
        least = jnp.minimum(error, least_before)
        stalls = jnp.where(error < 0.5 * least_before, 0, search.stalls + 1)
        # Rough trials may overstate the slope by which errors are measured, so haste gets less allowance for noise.
        beyond_doubt = ~best.rough & (~search.hasty | (least <= _HASTY_SLACK * max(self.tolerance, self.usual)))
        accepted = search.accepted | (beyond_doubt & self._accepts(best, least, strategy))

        setback = jnp.where(valid, _MAX_SETBACKS * strategy.levelling_off(), 1).astype(jnp.int32)
        setbacks = search.setbacks + setback * self.costly(carried)
        no_value_yet = jnp.isnan(first_size[0])
        max_setbacks = jnp.where(search.hasty, 0, jnp.where(no_value_yet, 2 * unknowns, _MAX_SETBACKS * unknowns))
        converged = accepted & (least <= self.tolerance)
        at_rounding_floor = accepted & (stalls > unknowns + 1)
        nowhere_to_go = jnp.where(no_value_yet, search.evaluations >= 20 * unknowns, stuck & ~rough)
        too_long = search.evaluations + 1 >= jnp.where(search.hasty, 2 + 14 * unknowns, 40 + 40 * unknowns)
        invalid = jnp.any(jnp.isnan(self.box.guess))
        done = converged | at_rounding_floor | nowhere_to_go | too_long | invalid | (setbacks > max_setbacks)
        done |= left_behind(~done & ~search.done, self.pace(search).impatient)

        still_far = least > max(_ROUGH_UNTIL, 1e3 * self.tolerance)
        following = _Search(
            strategy=strategy._replace(box=strategy.box._replace(rough=rough & still_far)),
            trial=jnp.where(no_value_yet, strategy.box.scan(search.evaluations, setbacks > 0), proposal),
            carried=carried,
            best=best,
            first_size=first_size,
            stalls=stalls,
            setbacks=setbacks,
            accepted=accepted,
            evaluations=search.evaluations + 1,
            hasty=search.hasty,
            done=done,
        )
        starts_again = done & search.hasty & self.persistent & ~accepted & ~invalid
        return _select(starts_again, self.init(jnp.asarray(False), best.found), following)

    def _accepts(self, best: _Best, error: Scalar, strategy: _Rational | _Broyden) -> Flag:
        acceptable = max(min(1e3 * self.usual, 1e-3), 10 * self.tolerance)
        within_noise = jnp.all(jnp.abs(best.value) <= 10 * self.usual * strategy.steepness())
        beside_pole = (error <= min(1e3 * acceptable, 1e-3)) & within_noise & ~strategy.no_sign_change()
        knows_slope = strategy.knows_slope_at(best.point) & jnp.all(jnp.isfinite(10 * strategy.steepness()))
        return jnp.all(best.value == 0) | (((error <= acceptable) | beside_pole) & knows_slope)


def _select(condition: Flag, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), new, old)


def _error(value: Vector, strategy: _Rational | _Broyden, first_size: Vector) -> Scalar:
    """The relative change in the unknowns that would cause the residual `value`."""
    unit = jnp.fmax(strategy.sensitivity, first_size)
    local = 10 * strategy.steepness()
    unit = jnp.where((local > 0) & (local < unit), local, unit)
    size = jnp.max(jnp.where(value == 0, 0, jnp.abs(value) / unit))
    return jnp.where(jnp.all(jnp.isfinite(value)), size, jnp.inf)


def find_root(
    function: Callable[[Vector, Any, Pace], tuple[Vector, Any, Any]],
    guess: Vector,
    low: Vector,
    high: Vector,
    carried: Any,
    costly: Callable[[Any], Flag] = lambda _: jnp.asarray(False),
    check_rank: bool = False,
    hasty: Flag | bool = False,
    persistent: Flag | bool = True,
    looseness: float = 1.0,
) -> tuple[Root, Any]:
    """Solves `function(x, carried, pace)[0] = 0` strictly between `low` and `high`, and returns the last `carried`.

    The function returns its value or NaN, then anything to pass on to its next call, and then anything to keep if this
    is the best point. It has converged when each residual is what a relative change of about 1e-11 in `x` would cause;
    `looseness` scales that, and 1e-8 is accepted if noise forbids. Beside a pole the slope magnifies all noise, so
    there a residual is accepted that 1e-10 in `x` would cause, up to 1e-5 of the function's size. Those changes are
    measured at the guess, but never count for more than ten times what the slope beside the answer gives. Only a few
    trials are borne that `costly(carried)` says took long, and that failed or found the function levelling off short of
    zero.

    A `hasty` search gives up at the first sign of trouble, and if it is `persistent` starts again with care. With one
    equation it asks for rough trials while far from the root. It accepts only a trial that is not rough, and by a
    stricter test, so its failures alone are in doubt.

    To `check_rank`, several equations are differenced once more at the root, which takes a trial for each. It needs
    float64.
    """
    margin = 0.1 * jnp.minimum(high - low, jnp.maximum(jnp.abs(jnp.clip(guess, low, high)), _SMALLEST_SCALE))
    guess = jnp.where(guess < low, low + margin, jnp.where(guess > high, high - margin, guess))
    box = _Box(guess, low, high, jnp.asarray(hasty))
    traced, (*_, outline) = traced_once(function, guess, carried, Pace(box.rough, box.rough, box.rough))
    varies = jax.tree.map(lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct), outline)
    shapes, constant = eqx.partition(outline, varies)

    def evaluate(x: Vector, carried: Any, pace: Pace) -> tuple[Vector, Any, Any]:
        value, carried, found = traced(x, carried, pace)
        return value, carried, eqx.filter(found, varies)

    rounding = 10 * float(jnp.finfo(guess.dtype).eps)
    tolerance = max(looseness * _TOLERANCE, rounding)
    finder = _RootFinder(evaluate, costly, box, carried, jnp.asarray(persistent), tolerance, max(_TOLERANCE, rounding))
    search = finder.init(box.rough, jax.tree.map(jnp.zeros_like, shapes))
    one_of_many = jnp.asarray(False)
    slopes = None
    if check_rank and guess.size > 1 and guess.dtype == jnp.float64:
        test = _RankTest(search, jnp.outer(guess, guess) * jnp.nan, jnp.int32(0))
        search, slopes, _ = jax.lax.while_loop(finder.unfinished_test, finder.step_of_test, test)
        regular = largest_relative_gain(slopes, jnp.linalg.inv(slopes)) < _SINGULAR_GAIN
        one_of_many = ~regular & jnp.all(jnp.isfinite(slopes)) & ~box.near(search.best.point, guess, 1e-6)
    else:
        search = jax.lax.while_loop(finder.unfinished, finder.step, search)
    strategy = search.strategy
    if isinstance(strategy, _Broyden):
        slopes = strategy.jacobian if slopes is None else jnp.where(search.accepted, slopes, strategy.jacobian)
    root = Root(
        point=search.best.point,
        residual=search.best.value,
        found=eqx.combine(search.best.found, constant),
        converged=search.accepted,
        no_sign_change=search.strategy.no_sign_change(),
        one_of_many=one_of_many,
        slopes=slopes,
        bracket=jnp.stack([strategy.negative, strategy.positive]) if isinstance(strategy, _Rational) else None,
    )
    return root, search.carried

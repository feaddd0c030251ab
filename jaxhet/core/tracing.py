"""Users' code, made ready to compile, differentiate and question when it fails, and never taken from a stale trace."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxhet.core.status import SolveError, Status, is_concrete, unknown_name
from jaxhet.runtime.devices import is_untraced, on_device_of
from jaxhet.runtime.fingerprints import Fingerprint, digest_of, no_stale_traces
from jaxhet.runtime.jaxprs import digest_of_trace
from jaxhet.runtime.jit import without_garbage_collection
from jaxhet.runtime.waiting import announced, watched

Function = Callable[[dict[str, Array]], Any]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def fresh(jitted: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A jitted function that is traced again once users' code among its arguments reads something that has changed.

    On a terminal, a long call from plain Python says what it is doing.
    """

    @functools.wraps(jitted, updated=())
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        given = (arguments, keywords)
        with no_stale_traces(given) as tracers, on_device_of(given):
            for value in tracers:
                _closed_over(value)
            if not (watched() and is_untraced(given)):
                return jitted(*arguments, **keywords)
            with announced(jitted.__name__):
                return jax.block_until_ready(jitted(*arguments, **keywords))

    return call


@jax.custom_jvp
def _closed_over(value: Any) -> Any:
    """Refuses a derivative in `value`. The rules for derivatives of solutions see only the fields of a model."""
    return value


@_closed_over.defjvp
def _closed_over_jvp(primals: Any, tangents: Any) -> Any:
    raise SolveError(
        "A method or function of this model closes over a value that is being differentiated, as when its class is "
        "defined inside the function given to jax.grad. Make that value a field of the class, and read it from self."
    )


@dataclasses.dataclass(frozen=True)
class Program:
    """A function together with what it computes today. Equal programs may share compiled code.

    `digest` covers every operation and constant of a fresh trace, and the Python code of any callbacks. `opaque`
    names what it could not cover. A program with either is equal to no other.
    """

    function: Function = dataclasses.field(compare=False)
    replay: Callable[[dict[str, Array]], tuple[Any, Any]] = dataclasses.field(compare=False)
    """Gives the outputs and their derivatives from the trace, without tracing `function` again."""
    outputs: PyTree[jax.ShapeDtypeStruct] = dataclasses.field(compare=False)
    identity: object
    digest: str
    opaque: tuple[str, ...]


def trace(function: Function, example: Mapping[str, ArrayLike], derivatives: Sequence[str] = ()) -> Program:
    """Trace `function` at parameters shaped like `example`, and through its rules for the given `derivatives`."""

    def anew(given: dict[str, Array]) -> tuple[Any, Any]:  # a new function, of which JAX has no older trace
        return with_derivatives(function, given, derivatives) if derivatives else (function(given), {})

    try:
        with no_stale_traces(function), without_garbage_collection():
            jaxpr, shapes = jax.make_jaxpr(anew, return_shape=True)(dict(example))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "The function must work under jax.jit: use jax.numpy, keep float() and `if` away from the parameters, "
            f"and set the sizes of arrays outside it. JAX says: {str(error).splitlines()[0]}"
        ) from error
    except KeyError as error:
        if type(error) is not KeyError or not error.args or error.args[0] in example:
            raise
        missing = unknown_name("parameter", error.args[0], example)
        raise ValueError(f"The function looks up a name that it was not given. {missing}") from error
    require_concrete(jaxpr.consts)

    def replay(given: dict[str, Array]) -> tuple[Any, Any]:
        found = jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *jax.tree.leaves(given))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    outputs = shapes[0]
    objects: list[Any] = []
    signature = repr((sorted(example), jaxpr.in_avals, jax.tree.structure(outputs)))
    operations = digest_of_trace(jaxpr, objects)
    python = Fingerprint.of(objects)
    digest = digest_of([signature, operations, python.digest if objects else ""]).hex()
    return Program(function, replay, outputs, object() if objects else id(function), digest, tuple(python.opaque))


def require_concrete(tree: Any) -> None:
    """Refuse to run a driver, which loops in Python, under a JAX transformation."""
    if not is_concrete(tree):
        raise TypeError(
            "calibrate and sweep cannot run under jit, vmap or grad; they compile the function themselves. "
            "Derivatives come from `fit.sensitivity` and from `sweep(..., derivatives=[...])`."
        )


def with_derivatives(
    function: Function, parameters: Mapping[str, Array], names: Sequence[str], of: Callable[[Any], Any] = lambda x: x
) -> tuple[PyTree[Array], PyTree[dict[str, Array]]]:
    """The outputs of `function`, and the derivatives of each (or of the part `of` them) in `names`, from one solve.

    Forward mode, since it passes through `while_loop`; reverse mode if the function has only a `custom_vjp`.
    """

    def twice(varied: dict[str, Array]) -> tuple[Any, Any]:
        outputs = function({**parameters, **varied})
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), of(outputs)), outputs

    varied = {name: jnp.asarray(parameters[name], float) for name in names}
    try:
        derivatives, outputs = jax.jacfwd(twice, has_aux=True)(varied)
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
        derivatives, outputs = jax.jacrev(twice, has_aux=True)(varied)
    return outputs, derivatives


def why_it_fails(function: Function, parameters: Mapping[str, ArrayLike]) -> tuple[Status, str] | None:
    """Call `function` outside `jit`, where solvers raise, to learn the reason behind a NaN. None if it gives none."""
    try:
        function({name: jnp.asarray(value) for name, value in parameters.items()})
    except SolveError as error:
        return error.status, str(error)
    except (ValueError, ArithmeticError) as error:
        return Status.INVALID_INPUT, str(error)
    return None


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`beta` for a scalar; `beta[0]`, `beta[1]`, ... for the entries of an array, in C order."""
    return [name + "".join(f"[{index}]" for index in place) for place in np.ndindex(shape)]

"""A user's function of named parameters, made ready to compile, differentiate and question when it fails."""

import dataclasses
import hashlib
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, ArrayLike, PyTree

from jaxhet.core.status import SolveError, Status, is_concrete, unknown_name

Function = Callable[[dict[str, Array]], Any]


@dataclasses.dataclass(frozen=True)
class Program:
    """A function together with what it computes today. Equal programs may share compiled code.

    `jax.jit` keys its cache on the function alone, so it would miss a global that has changed between two sweeps
    and return the old numbers. `digest` covers every operation and constant of a fresh trace.
    """

    function: Function = dataclasses.field(compare=False)
    outputs: PyTree[jax.ShapeDtypeStruct] = dataclasses.field(compare=False)
    identity: int
    digest: bytes


def trace(function: Function, example: Mapping[str, ArrayLike]) -> Program:
    """Trace `function` at parameters shaped like `example`. The lambda keeps JAX from reusing an older trace."""
    try:
        jaxpr, outputs = jax.make_jaxpr(lambda given: function(given), return_shape=True)(dict(example))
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
    signature = repr((list(example), jaxpr.in_avals, jax.tree.structure(outputs))).encode()
    return Program(function, outputs, id(function), signature + _digest(jaxpr))


_digests: weakref.WeakKeyDictionary[Jaxpr, bytes] = weakref.WeakKeyDictionary()


def _digest(part: Any) -> bytes:
    if isinstance(part, ClosedJaxpr | Jaxpr):  # one class in newer versions of JAX
        jaxpr, constants = (part.jaxpr, part.consts) if isinstance(part, ClosedJaxpr) else (part, ())
        if jaxpr not in _digests:
            _digests[jaxpr] = _digest_equations(jaxpr)
        return _digests[jaxpr] + _digest(tuple(constants))
    if isinstance(part, tuple | list):
        return hashlib.sha256(b"|".join(map(_digest, part))).digest()
    if isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
        return _digest(jax.random.key_data(part))
    if hasattr(part, "__array__") and not isinstance(part, type):
        return np.asarray(part).tobytes()
    return repr(part).encode() if isinstance(part, int | float | str | np.dtype) else b""


def _digest_equations(jaxpr: Jaxpr) -> bytes:
    places = {variable: place for place, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [(atom.val,) if isinstance(atom, Literal) else places[atom] for atom in atoms]

    steps = []
    for equation in jaxpr.eqns:
        shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
        steps.append((equation.primitive.name, read(equation.invars), list(equation.params.values()), repr(shapes)))
        places.update({variable: len(places) + place for place, variable in enumerate(equation.outvars)})
    return _digest((steps, read(jaxpr.outvars)))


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

"""What a traced function sees in place of numbers and arrays."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Mapping
from functools import partial
from itertools import accumulate
from typing import Any, cast

import numpy as np

from emsde._graph.functions import as_condition, total
from emsde._graph.nodes import Node, Nodes, constant, is_parameter
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import substitute, walk
from emsde._messages import brief
from emsde._tracing.array_functions import (
    ARRAY_FUNCTIONS,
    OPTIONS,
    TABLES,
    along_axis,
    as_numbers,
    boxed,
    cast_to,
    each,
    fold,
    reduction,
)
from emsde._tracing.branches import decide, is_last_resort, note_average_of_one, refuse
from emsde._tracing.guards import BEYOND_THE_STATE
from emsde._tracing.tables import is_a_table_of_parameters, look_up
from emsde._tracing.ufuncs import UFUNCS
from emsde._types import Array, Floats

_WITHOUT_FLOATS = "the functions that docs/models.md lists"
# float(symbol) branches on each comparison in the symbol. With more than this, stand-ins for tables are tried first.
_MOST_COMPARISONS_TO_BRANCH_ON = 16
_AVERAGES = np.mean, np.average, np.median, np.std, np.var


def _node(value: object) -> Node:
    if isinstance(value, Scalar):
        return value.node
    if isinstance(value, numbers.Real | np.bool_):
        return constant(float(value))
    if isinstance(value, np.ndarray) and value.size == 1:
        return _node(value.item())
    raise TypeError(f"expected real numbers, but got {brief(value)}")


def to_nodes(value: object) -> Nodes:
    """A number, symbol, array or nested list as an array of nodes."""
    if isinstance(value, list | tuple | range):
        parts = [to_nodes(part) for part in value]
        if len({part.shape for part in parts}) > 1:
            if any(part.size != 1 for part in parts):
                raise ValueError(f"a list has entries of shapes {[part.shape for part in parts]}; give them one shape")
            parts = [part.reshape(()) for part in parts]  # With dim 1, a list may hold x beside a number.
        return np.stack(parts) if parts else np.empty(0, object)
    if isinstance(value, Scalar) or not hasattr(value, "__array__"):
        return boxed(_node(value))
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or array.size < 1000:
        return each(_node, array)
    distinct, places = np.unique(array, return_inverse=True)
    return each(_node, distinct)[places].reshape(array.shape)


def to_floats(value: object) -> Array:
    """What a function gave on plain numbers, in the shape that `to_nodes` would give it."""
    if isinstance(value, list | tuple | range):
        parts = [to_floats(part) for part in value]
        if len({part.shape for part in parts}) > 1 and all(part.size == 1 for part in parts):
            parts = [part.reshape(()) for part in parts]
        return np.array(parts, float)
    array = np.asarray(value)
    if value is None or isinstance(value, dict | set) or array.dtype.kind not in "biufO":
        raise TypeError(f"expected real numbers, but got {brief(value)}")
    return array.astype(float)


def indexed(entries: Array | Nodes, key: object) -> Floats:
    """entries[key] as symbols, where some parts of the key are symbols."""
    parts = list(key) if isinstance(key, tuple) else [key]
    traced = [axis for axis, part in enumerate(parts) if isinstance(part, _Symbol)]
    indices = [to_nodes(parts[axis]) for axis in traced]
    has_odd_part = any(part is None or part is ... for part in parts)
    if has_odd_part or all(is_parameter(node) for index in indices for node in index.flat):
        refuse("indexes by a parameter", "an index that is the same on all paths", np.concatenate(indices, axis=None))
    others = tuple(part for axis, part in enumerate(parts) if axis not in traced)
    rest = cast(tuple[slice, ...], (*[slice(None)] * len(traced), *others))
    chosen = np.moveaxis(entries, traced, range(len(traced)))[rest]
    chosen = chosen if is_a_table_of_parameters(chosen) else as_numbers(chosen)
    indices = list(np.broadcast_arrays(*indices))
    values = np.stack([look_up(chosen, place) for place in zip(*[index.flat for index in indices], strict=True)])
    result = to_symbols(values.reshape(indices[0].shape + values.shape[1:]))
    if isinstance(result, Tensor) and all(isinstance(part, Scalar) for part in parts):
        result.origin = entries, parts, values[0].tolist()
    return result


def to_symbols(nodes: Nodes) -> Any:
    if nodes.ndim == 0:
        return Scalar(nodes.item())
    return np.asarray(np.frompyfunc(Scalar, 1, 1)(nodes)).view(Tensor)


def _matmul(a: Nodes, b: Nodes) -> Nodes:
    if a.ndim == 0 or b.ndim == 0 or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"matmul: shapes {a.shape} and {b.shape} do not fit")
    if b.ndim == 1:
        return fold(total, each(Node.__mul__, a, b), -1)
    return fold(total, each(Node.__mul__, a[..., None], b), -2)


def _run_ufunc(ufunc: np.ufunc, method: str, inputs: list[Nodes], options: dict[str, Any]) -> Nodes:
    name = ufunc.__name__
    if name == "matmul" and inputs[1].ndim <= 2:
        return _matmul(*inputs)
    if name not in UFUNCS or options.get("where", True) is not True or "initial" in options:
        refuse(
            f"calls {name} in a way that has no vector form here", _WITHOUT_FLOATS, np.concatenate(inputs, axis=None)
        )
    if method == "__call__":
        return each(UFUNCS[name], *inputs)
    if method == "outer":
        return each(UFUNCS[name], inputs[0][(..., *[None] * inputs[1].ndim)], inputs[1])
    if method == "reduce":
        return fold(reduction(ufunc), inputs[0], options.get("axis", 0), options.get("keepdims", False))
    if method == "accumulate":
        return along_axis(lambda values: list(accumulate(values, UFUNCS[name])), inputs[0], options.get("axis", 0))
    refuse(f"calls {name}.{method}", "a Python loop over the entries")


def _piece(function: object, x: Nodes) -> Nodes:
    return to_nodes(function(to_symbols(x)) if callable(function) else function)


def _as_tensors(value: object) -> object:
    if isinstance(value, list | tuple):
        return type(value)(map(_as_tensors, value))
    return np.array(value, dtype=object).view(Tensor) if isinstance(value, Scalar) else value


class _Symbol:
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> object:
        result = to_symbols(_run_ufunc(ufunc, method, [to_nodes(value) for value in inputs], options))
        (out,) = options.get("out", (None,))
        if out is None or isinstance(out, Scalar):
            return result
        if out.dtype != object:
            refuse("updates a float array in place", "a = a + ..., or an array from np.zeros_like(x)")
        out[...] = result
        return out

    def __array_function__(self, function: Any, types: object, args: Any, kwargs: Mapping[str, object]) -> object:
        if function in _AVERAGES and (nodes := to_nodes(self)).size == 1:
            note_average_of_one(nodes.item())
        if function not in ARRAY_FUNCTIONS:
            result = function._implementation(*map(_as_tensors, args), **kwargs)
            if isinstance(result, np.ndarray) and result.dtype == object:
                return result.view(Tensor) if result.ndim else result.item()
            return result
        rule = ARRAY_FUNCTIONS[function]
        given = inspect.signature(rule).bind(*args, **kwargs).arguments
        for name, value in given.items():
            is_table = name in TABLES or (function is np.searchsorted and name == "a")
            if name in ("condlist", "choicelist", "choices"):
                given[name] = [to_nodes(part) for part in value]
            elif name == "funclist":
                given[name] = [partial(_piece, part) for part in value]
            elif is_table and np.asarray(value).dtype != object:
                given[name] = np.asarray(value)
            elif name not in OPTIONS and value is not None:
                given[name] = to_nodes(value)
        return to_symbols(rule(**given))

    def astype(self, dtype: Any, *_: object, **__: object) -> Any:
        return to_symbols(cast_to(dtype, to_nodes(self)))


class Scalar(_Symbol):
    shape: tuple[int, ...] = ()
    ndim, size = 0, 1

    def __init__(self, node: Node) -> None:
        self.node = node

    def __repr__(self) -> str:
        return "<traced number>"

    def __format__(self, spec: str) -> str:
        return repr(self)

    def __hash__(self) -> int:
        if self.node.is_constant:
            return hash(self.node.value)
        refuse("uses a traced number as a key, as a cache does", "the function without its cache", [self.node])

    def __bool__(self) -> bool:
        return decide(as_condition(self.node))

    def __float__(self) -> float:
        """A symbol has a plain value only if comparisons alone settle it. Each of those becomes a branch."""
        node = self.node
        while not node.is_constant:
            frontier = walk([node], lambda inner: () if inner.is_boolean else inner.args)
            is_too_many = sum(inner.op in COMPARISONS for inner in frontier) > _MOST_COMPARISONS_TO_BRANCH_ON
            if any(inner.op in ("variable", "item") for inner in frontier) or (is_too_many and not is_last_resort()):
                refuse("needs a plain number", _WITHOUT_FLOATS, [node])
            condition = next(inner for inner in frontier if inner.is_boolean and not inner.is_constant)
            (node,) = substitute([node], {condition: float(decide(condition))})
        return float(node.value)

    def __int__(self) -> int:
        return int(float(self))

    __index__ = __int__

    def __round__(self, digits: int | None = None) -> object:
        if digits is None:
            return Integer(UFUNCS["rint"](self.node))
        return np.round(self, digits)  # type: ignore[call-overload]

    def __divmod__(self, other: object) -> tuple[object, object]:
        return np.floor_divide(self, other), np.remainder(self, other)  # type: ignore[call-overload]

    def __deepcopy__(self, memo: object) -> Scalar:
        return self

    def item(self) -> Scalar:
        return self

    sum = min = max = any = all = copy = item
    mean, std, var = np.mean, np.std, np.var


class Integer(Scalar):
    """A symbol that Python would have as an int. A function of the time then gets an int too."""


numbers.Real.register(Scalar)


def _method(name: str, reflected: bool = False) -> Callable[..., object]:
    def method(*operands: object) -> object:
        operands = operands[::-1] if reflected else operands
        if all(isinstance(operand, Scalar | float | int) for operand in operands):
            is_int = name in _KEEP_INTEGERS and all(isinstance(operand, Integer | int) for operand in operands)
            kind = Integer if is_int or name in ("floor", "ceil", "trunc") else Scalar
            return kind(UFUNCS[name](*map(_node, operands)))
        return to_symbols(each(UFUNCS[name], *map(to_nodes, operands)))

    return method


_KEEP_INTEGERS = ("add", "subtract", "multiply", "floor_divide", "remainder", "negative")
_ARITHMETIC = {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "floordiv": "floor_divide",
    "mod": "remainder", "pow": "power", "and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor",
}  # fmt: skip
_OTHER_OPERATORS = {
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal",
    "neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert",
    "floor": "floor", "ceil": "ceil", "trunc": "trunc",
}  # fmt: skip

for _operator, _name in (_ARITHMETIC | _OTHER_OPERATORS).items():
    setattr(Scalar, f"__{_operator}__", _method(_name))
for _operator, _name in _ARITHMETIC.items():
    setattr(Scalar, f"__r{_operator}__", _method(_name, reflected=True))
for _name in UFUNCS.keys() - {"real"}:  # On an array of objects, np.sin calls each one's .sin().
    setattr(Scalar, _name, _method(_name))


class Tensor(_Symbol, np.ndarray):
    """An array of `Scalar`s and plain numbers. NumPy does the indexing and shaping."""

    # A row that symbols chose knows its array, that key and its first entries, so that a[i][j] is read as a[i, j].
    origin: tuple[Array | Nodes, list[object], list[object]] | None = None
    is_the_state = False

    def __float__(self) -> float:
        return float(self.item())

    def __int__(self) -> int:
        return int(self.item())

    def __getitem__(self, key: Any) -> Any:
        if any(isinstance(part, _Symbol) for part in (key if isinstance(key, tuple) else [key])):
            if isinstance(key, Tensor) and all(node.is_boolean for node in to_nodes(key).flat):
                # Deciding each entry of a mask is a branch, so this suits only a short one.
                return super().__getitem__(np.array([bool(entry) for entry in key.flat]).reshape(key.shape))
            if self.origin and isinstance(key, Scalar) and to_nodes(self).tolist() == self.origin[2]:
                return indexed(self.origin[0], (*self.origin[1], key))
            return indexed(to_nodes(self), key)
        try:
            return super().__getitem__(key)
        except IndexError as error:
            if self.is_the_state:
                error.add_note(BEYOND_THE_STATE)
            raise

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, _Symbol) and all(node.is_boolean for node in to_nodes(key).flat):
            if isinstance(key, Tensor) and (key.shape != self.shape or np.size(value) != 1):
                key = np.array([bool(entry) for entry in key.flat]).reshape(key.shape)
            else:
                key, value = ..., np.where(key, value, self)
        elif isinstance(key, Tensor):
            refuse("assigns to entries that depend on the state", "np.where(mask, new, old)", to_nodes(key).flat)
        elif isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        super().__setitem__(key, value)

    # NumPy's own methods would compare the entries one by one, so these go to the functions instead.
    argmin, argmax, argsort = np.argmin, np.argmax, np.argsort


def _average(name: str) -> Callable[..., object]:
    def method(self: Tensor, *args: object, **kwargs: object) -> object:
        if self.size == 1:
            note_average_of_one(_node(self))
        return getattr(np.ndarray, name)(self, *args, **kwargs)

    return method


for _name in ("mean", "std", "var"):
    setattr(Tensor, _name, _average(_name))

"""Function pointers from Numba, ctypes, cffi and SciPy, as callbacks that need no GIL.

A signature is matched by the kind and size of each type, since one type has many names: int may be `c_long` on Windows,
and a pointer to doubles may be NumPy's `ndpointer`.
"""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

_DOUBLE, _DOUBLES, _POINTER, _VOID = "double", "double *", "void *", "void"
_INT, _INT64 = f"int{8 * ctypes.sizeof(ctypes.c_int)}_t", "int64_t"
_STYLES = {(_DOUBLE, _DOUBLES, _DOUBLES): "point", (_INT64, _DOUBLES, _DOUBLES, _DOUBLES): "block"}
_ACCEPTED = """\
    void (double t, double *x, double *out)
    void (double t, double *x, double *out, void *data)
    void (int64_t n, double *t, double *x, double *out)
    void (int64_t n, double *t, double *x, double *out, void *data)
    any of these returning int, where a value other than 0 stops the run
    double (double t, double x), where dim is 1"""
_INTEGERS_BY_NAME = {
    **dict.fromkeys(["", "int"], ctypes.c_int),
    **dict.fromkeys(["long", "long int"], ctypes.c_long),
    **dict.fromkeys(["long long", "long long int", "longlong", "int64_t", "uint64_t", "npy_int64"], ctypes.c_int64),
    **dict.fromkeys(["int32_t", "uint32_t", "npy_int32"], ctypes.c_int32),
    **dict.fromkeys(["size_t", "ssize_t", "intptr_t", "ptrdiff_t", "npy_intp", "Py_ssize_t"], ctypes.c_ssize_t),
}


class Pointer(NamedTuple):
    """A compiled function. `signature` is how its owner spells the types, and `types` are emsde's names for them."""

    signature: str
    # The type of the result comes first, and then those of the arguments.
    types: list[str]
    address: int
    data: int = 0


def describe_pointer(function: Any) -> Pointer | None:
    """The signature and address of a compiled function, or None for any other object."""
    kind = type(function)
    if kind.__name__ == "CFunc" and kind.__module__.startswith("numba"):
        return _from_ctypes(function.ctypes)
    if isinstance(function, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        return _from_ctypes(function)
    if kind.__name__ == "LowLevelCallable":
        declared = _from_capsule(tuple.__getitem__(function, 0))
        # SciPy's spelling of a ctypes signature loses the sizes, so the function itself is asked for them.
        inner = describe_pointer(function.function)
        return declared if inner is None or not inner.types[1:] else inner._replace(data=declared.data)
    if kind.__module__ == "_cffi_backend":
        from cffi import FFI

        return _from_text(FFI().typeof(function).cname.replace("(*)", " "), int(FFI().cast("uintptr_t", function)))
    return None


def _from_ctypes(function: Any) -> Pointer:
    kinds = [function.restype, *(function.argtypes or ())]
    result, *arguments = [_VOID if kind is None else kind.__name__.removeprefix("c_") for kind in kinds]
    address = ctypes.cast(function, ctypes.c_void_p).value or 0
    return Pointer(f"{result} ({', '.join(arguments)})", [_name_of_ctype(kind) for kind in kinds], address)


def _name_of_ctype(kind: Any) -> str:
    if kind is None:
        return _VOID
    # An ndpointer has this attribute, which is None if it takes arrays of any type.
    if hasattr(kind, "_dtype_"):
        return _DOUBLES if kind._dtype_ is None or kind._dtype_ == np.float64 else _POINTER
    # For a simple type, `_type_` is a letter. For a pointer or an array, it is the type of the entries.
    code = getattr(kind, "_type_", None)
    if isinstance(code, type):
        is_rows_of_doubles = issubclass(code, ctypes.Array) and _name_of_ctype(code) == _DOUBLES
        return _DOUBLES if issubclass(code, ctypes.c_double) or is_rows_of_doubles else _POINTER
    if code in set("bBhHiIlLqQ"):
        return f"int{8 * ctypes.sizeof(kind)}_t"
    return {"d": _DOUBLE, "P": _POINTER, "z": _POINTER}.get(str(code), kind.__name__)


def _from_capsule(capsule: object) -> Pointer:
    def api(name: str, result: type, *arguments: type) -> Callable[..., Any]:
        return ctypes.PYFUNCTYPE(result, ctypes.py_object, *arguments)((name, ctypes.pythonapi))

    signature = api("PyCapsule_GetName", ctypes.c_char_p)(capsule)
    address = api("PyCapsule_GetPointer", ctypes.c_void_p, ctypes.c_char_p)(capsule, signature)
    return _from_text(signature.decode(), address, api("PyCapsule_GetContext", ctypes.c_void_p)(capsule) or 0)


def _from_text(signature: str, address: int, data: int = 0) -> Pointer:
    result, _, arguments = signature.rstrip(") ").partition("(")
    return Pointer(signature, [_name_of_text(text) for text in (result, *arguments.split(","))], address, data)


def _name_of_text(text: str) -> str:
    words = [word for word in text.replace("*", " * ").split() if word not in ("const", "restrict")]
    if "*" in words:
        return _DOUBLES if words == [_DOUBLE, "*"] else _POINTER
    integer = _INTEGERS_BY_NAME.get(" ".join(word for word in words if word not in ("signed", "unsigned")))
    return _name_of_ctype(integer) if words and integer else " ".join(words)


class CompiledCallback:
    """A compiled function as the core calls it. `function` is held to keep its code and its data alive."""

    def __init__(self, function: object, pointer: Pointer, role: str, dim: int, outputs: int) -> None:
        self.function, self.address, self.data = function, pointer.address, pointer.data
        self.inputs, self.outputs = 1 + dim, outputs
        result, *arguments = pointer.types
        self.returns_status = result == _INT
        style = _STYLES.get(tuple(arguments))
        if style is None and arguments[-1:] == [_POINTER]:
            style = _STYLES.get(tuple(arguments[:-1]))
        if pointer.types == [_DOUBLE] * 3 and dim == outputs == 1:
            self.style = "scalar"
        elif style and result in (_VOID, _INT):
            self.style = style
        else:
            raise TypeError(
                f"{role} has the C signature `{pointer.signature}`. The accepted signatures are:\n{_ACCEPTED}"
            )
        if not self.address:
            raise ValueError(f"{role} is a null pointer; pass the address of a function")

    def __reduce__(self) -> NoReturn:
        raise TypeError("a compiled coefficient is an address in this process, and cannot be pickled; use threads")

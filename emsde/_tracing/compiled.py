"""Function pointers from Numba, ctypes, cffi and SciPy, as callbacks that need no GIL."""

import ctypes
import re
from typing import Any, NoReturn

_ARGUMENTS = {
    "double,double*,double*": "point",
    "double,double*,double*,void*": "point",
    "int64,double*,double*,double*": "block",
    "int64,double*,double*,double*,void*": "block",
}
_ACCEPTED = """\
    void (double t, double *x, double *out)
    void (double t, double *x, double *out, void *data)
    void (int64_t n, double *t, double *x, double *out)
    void (int64_t n, double *t, double *x, double *out, void *data)
    any of these returning int, where a value other than 0 stops the run
    double (double t, double x), where dim is 1"""
_INT64 = (
    r"\b(long ?long|int64_t|intptr_t|ssize_t|npy_intp" + ("|long" if ctypes.sizeof(ctypes.c_long) == 8 else "") + r")\b"
)


def _ctypes_name(kind: Any) -> str:
    if kind is None or kind is ctypes.c_void_p:
        return "void" if kind is None else "void *"
    if isinstance(getattr(kind, "_type_", None), type):
        return _ctypes_name(kind._type_) + " *"
    return str(kind.__name__).removeprefix("c_")


def _from_capsule(capsule: Any) -> tuple[str, int, int]:
    def api(name: str, result: Any, *arguments: Any) -> Any:
        return ctypes.PYFUNCTYPE(result, ctypes.py_object, *arguments)((name, ctypes.pythonapi))

    signature = api("PyCapsule_GetName", ctypes.c_char_p)(capsule)
    address = api("PyCapsule_GetPointer", ctypes.c_void_p, ctypes.c_char_p)(capsule, signature)
    return signature.decode(), address, api("PyCapsule_GetContext", ctypes.c_void_p)(capsule) or 0


def describe_pointer(function: Any) -> tuple[str, int, int] | None:
    """The C signature, address and user data of a compiled function; None for anything else."""
    kind = type(function)
    if kind.__name__ == "CFunc" and kind.__module__.startswith("numba"):
        function = function.ctypes
    if isinstance(function, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        arguments = ", ".join(map(_ctypes_name, function.argtypes or ()))
        return f"{_ctypes_name(function.restype)} ({arguments})", ctypes.cast(function, ctypes.c_void_p).value or 0, 0
    if kind.__name__ == "LowLevelCallable":
        return _from_capsule(tuple.__getitem__(function, 0))
    if kind.__module__ == "_cffi_backend":
        from cffi import FFI

        return FFI().typeof(function).cname.replace("(*)", " "), int(FFI().cast("uintptr_t", function)), 0
    return None


class CompiledCallback:
    def __init__(self, function: Any, pointer: tuple[str, int, int], role: str, dim: int, outputs: int) -> None:
        self.function = function  # keeps the code and its data alive
        signature, self.address, self.data = pointer
        plain = re.sub(r"\bconst\b|\s|\)$", "", re.sub(_INT64, "int64", signature).replace("int32_t", "int"))
        result, _, arguments = plain.partition("(")
        self.inputs, self.outputs, self.returns_status = 1 + dim, outputs, result == "int"
        if plain == "double(double,double" and dim == outputs == 1:
            self.style = "scalar"
        elif result in ("void", "int") and arguments in _ARGUMENTS:
            self.style = _ARGUMENTS[arguments]
        else:
            raise TypeError(f"{role} has the C signature `{signature}`. The accepted signatures are:\n{_ACCEPTED}")
        if not self.address:
            raise ValueError(f"{role} is a null pointer; pass the address of a function")

    def __reduce__(self) -> NoReturn:
        raise TypeError("a compiled coefficient is an address in this process, and cannot be pickled; use threads")

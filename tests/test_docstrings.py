"""Every public name has a docstring with an example, and the examples run."""

import doctest
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest

import emsde

pytestmark = pytest.mark.once


def documented():
    """The public classes and functions, and the public methods that each class defines."""
    found = {name: getattr(emsde, name) for name in emsde.__all__}
    found |= {f"examples.{name}": getattr(emsde.examples, name) for name in emsde.examples.__all__}
    for name, owner in list(found.items()):
        if inspect.isclass(owner):
            # A method that overrides another is documented there.
            own = [member for member in vars(owner) if not hasattr(owner.__base__, member)]
            found |= {f"{name}.{member}": vars(owner)[member] for member in own if not member.startswith("_")}
    return {name: value for name, value in found.items() if inspect.isfunction(value) or inspect.isclass(value)}


@pytest.mark.parametrize("name", documented())
def test_a_docstring(name):
    value = documented()[name]
    text = inspect.cleandoc(value.__doc__)
    assert "Returns:" in text or inspect.isclass(value)
    test = doctest.DocTestParser().get_doctest(text, {"emsde": emsde, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert attempted and not failed

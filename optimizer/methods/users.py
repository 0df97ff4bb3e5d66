"""What a user gives as an optimizer, as a method."""

import inspect
from typing import Any

from optimizer.engine.encoding import nearest_numbers
from optimizer.engine.protocol import Method, Setting
from optimizer.errors import InputError
from optimizer.methods.in_python import AskTell, PythonMethod
from optimizer.methods.variants.interface import Variant
from optimizer.methods.variants.method import variant_method
from optimizer.options import keywords_of
from optimizer.spaces.space import codec_of

_SUPPLIED = ("seed", "x0", "budget")  # passed to a user's optimizer if its signature names them


def users_method(name: str, factory: Any) -> Method:
    """`factory(space, seed=…, **options)` makes an ask/tell object. Its keywords are its options.

    It may also be a subclass of `Variant`.
    """
    if isinstance(factory, type) and issubclass(factory, Variant):
        return variant_method(name, factory)
    if not callable(factory):
        raise InputError(f"{name} must be a class or a function that makes an optimizer, not {factory!r}")
    if not inspect.signature(factory).parameters:
        raise InputError(f"{name} must take the space as its first argument")
    named, options, takes_any = keywords_of(factory, _SUPPLIED)

    def make(setting: Setting) -> AskTell:
        supplied = {"seed": setting.seed, "budget": setting.budget}
        if "x0" in named:
            supplied["x0"] = codec_of(setting.space).point(
                nearest_numbers(setting.domain, setting.start.mean)
            )
        wanted = {
            key: value for key, value in supplied.items() if key in named or (takes_any and key == "seed")
        }
        return factory(setting.space, **wanted, **setting.options)

    return PythonMethod(
        name,
        "a user's optimizer",
        options=options,
        make=make,
        takes_any_option=takes_any,
        takes_x0="x0" in named,
    )

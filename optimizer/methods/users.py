"""Makes a `Method` of a user's own optimizer: a variant, or a factory of ask/tell objects."""

import inspect
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.engine.encoding import nearest_numbers
from optimizer.engine.protocol import Method, Setting
from optimizer.errors import InputError
from optimizer.methods.in_python import AskTell, PythonMethod
from optimizer.methods.variants.interface import Base
from optimizer.methods.variants.method import variant_method
from optimizer.options import keywords_of
from optimizer.spaces.space import Beginning, codec_of, with_start

_SUPPLIED = ("seed", "x0", "budget")  # passed to a user's optimizer if its signature names them


def users_method(name: str, factory: Any) -> Method:
    """Return the method for a subclass of `Variant` or `PopulationVariant`, or for a factory.

    A factory is called as `factory(space, seed=…, **options)`, and its keyword parameters are the method's
    options.
    """
    if isinstance(factory, type) and issubclass(factory, Base):
        return variant_method(name, factory)
    if not callable(factory):
        raise InputError(f"{name} must be a class or a function that makes an optimizer, not {factory!r}")
    if not inspect.signature(factory).parameters:
        raise InputError(f"{name} must take the space as its first argument")
    named, options, takes_any = keywords_of(factory, _SUPPLIED)

    def make(setting: Setting) -> AskTell:
        supplied = {"seed": setting.seed, "budget": setting.budget}
        x0 = _first_numbers(setting) if "x0" in named else None
        if x0 is not None:
            supplied["x0"] = codec_of(setting.space).point(x0)
        wanted = {
            key: value for key, value in supplied.items() if key in named or (takes_any and key == "seed")
        }
        return factory(
            with_start(setting.space, Beginning(setting.domain, setting.start, x0)),
            **wanted,
            **setting.options,
        )

    return PythonMethod(
        name,
        "a user's optimizer",
        options=options,
        make=make,
        takes_any_option=takes_any,
        takes_x0="x0" in named,
    )


def _first_numbers(setting: Setting) -> Floats:
    """Return the legal point nearest to the start. The seed decides among equally near ones, as for a bit."""
    domain = setting.domain
    if setting.start.numbers is not None:
        return setting.start.numbers.copy()
    draw = np.random.default_rng(setting.seed)
    mean = np.array(setting.start.mean)
    is_tied = domain.is_whole & (mean % 1 == 0.5)
    mean += is_tied * draw.choice([-0.5, 0.5], domain.dim)
    mean[domain.n_ordered :] = draw.integers(0, domain.high[domain.n_ordered :].astype(int), endpoint=True)
    return nearest_numbers(domain, mean)

"""The built-in optimizers by name, with their options and the defaults of those.

Each `Method` names the module that implements it, which is imported only when a run starts.
"""

import importlib
import math
from collections.abc import Mapping
from typing import Any

from optimizer.arrays import Floats
from optimizer.engine.protocol import Distribution, Method, Setting, Steps, steps_of
from optimizer.errors import InputError, unknown
from optimizer.options import ComputedDefault, Option, Options, count, flag, of_dim, one_of, within
from optimizer.spaces.space import Space, codec_of

# At α = 1/2 the margin's quantile is zero, so 1/N is capped for N ≤ 2.
_ONE_IN_N = of_dim("min(1/N, 1/3)", lambda n: 1 / max(n, 3))
_MARGIN = within("[0, 0.5)")
_RATE = within("(0, 1]")

_SIGMA0 = Option(
    "sigma0", 1.0, within("[1e-12, 1e12]"), "initial step size, relative to the initial standard deviations"
)
_POSTPROCESS = Option(
    "postprocess",
    ComputedDefault("true if no variable is continuous", lambda space, _: codec_of(space).is_discrete),
    flag,
    "rescale σ after each step, against rounding errors",
)
_POPULATION = Option(
    "population",
    of_dim("4 + floor(3 ln N)", lambda n: 4 + int(3 * math.log(n))),
    count(2, 100_000),
    "candidates in a generation, λ",
)
_BIT_MODEL = (
    Option("learning_rate", of_dim("1/N", lambda n: 1 / n), _RATE, "how far a probability moves"),
    Option("alpha", _ONE_IN_N, _MARGIN, "margin: probabilities stay in [α, 1 − α]"),
)

AUTO_IDEAS = (
    "falling-margin",
    "free-rates",
    "mirroring",
    "populations",
    "sequential-rounding",
    "polish",
    "jumps",
    "descent",
)
_DROPPED_IDEAS = ("fast-scales",)  # accepted for compatibility, and without effect

MODEL_DIM = 100  # the most variables for which the surrogate is used by default
NOISY_MODEL_BUDGET = 600  # from this budget on, a population does better under noise than the surrogate


class _Auto(Method):
    def begin(self, setting: Setting, numbers: Floats, distribution: Distribution) -> Steps:
        return steps_of(importlib.import_module(self.module).begin(setting))

    def resolve(self, space: Space, given: Mapping[str, Any]) -> Options:
        options = super().resolve(space, given)
        if options["noisy"] and options["skip_repeats"]:
            raise InputError("skip_repeats cannot be true with noisy, which has to evaluate points again")
        return options

    def needs_proposer(self, setting: Setting) -> bool:
        return self.has_surrogate(setting) or self.is_noisy(setting)

    def is_noisy(self, setting: Setting) -> bool:
        return bool(setting.options.get("noisy"))

    def has_surrogate(self, setting: Setting) -> bool:
        """Return whether a run starts with the surrogate. By default it does unless the budget suggests a
        cheap objective.
        """
        n = setting.domain.dim
        wish = setting.options.get("model", "auto")
        limit = NOISY_MODEL_BUDGET if self.is_noisy(setting) else 1000 * min(n, 10)
        is_expensive = n <= MODEL_DIM and setting.budget < limit
        return n > 0 and (is_expensive if wish == "auto" else wish)

    def surrogate_evaluations(self, setting: Setting) -> float:
        """Return the number of evaluations after which the surrogate ends at the latest, whatever the budget."""
        if self.is_noisy(setting):
            return NOISY_MODEL_BUDGET
        is_wanted = setting.options.get("model") is True
        return math.inf if is_wanted else min(max(100 * setting.domain.dim, 300), 1000)


def _flag_or_auto(name: str, value: Any) -> Any:
    if value not in (True, False, "auto"):
        raise InputError(f"{name} must be true, false or 'auto', not {value!r}")
    return value if value == "auto" else bool(value)


AUTO = _Auto(
    "auto",
    "a surrogate while evaluations are few; a (1+1) with gradient steps; growing populations when those stall",
    "optimizer.auto.kernel",
    (
        _SIGMA0,
        Option("noisy", False, flag, "the objective has noise: recommend a point, and estimate its value"),
        Option(
            "skip_repeats",
            ComputedDefault("true unless noisy", lambda _, options: not options["noisy"]),
            flag,
            "do not evaluate a point twice",
        ),
        Option(
            "without",
            "nothing",
            one_of("nothing", *AUTO_IDEAS, *_DROPPED_IDEAS),
            "for ablations: the one idea to leave out",
        ),
        Option(
            "model", "auto", _flag_or_auto, "start with a Gaussian process: true, false, or by the budget"
        ),
        Option(
            "constraint_handling",
            "values",
            one_of("values", "ranking", "penalty"),
            "use the constraints' values; or, as baselines, only rank by them or add a penalty",
        ),
    ),
    proposer="optimizer.auto.scheduler",
    is_sequential=False,
)

ELITIST = Method(
    "elitist-cmawm",
    "the (1+1)-CMA-ES with margin (Watanabe et al., 2023)",
    "optimizer.methods.elitist",
    (
        Option("alpha", _ONE_IN_N, _MARGIN, "margin: least chance that a discrete variable changes"),
        _SIGMA0,
        Option("damping", of_dim("1 + N/2", lambda n: 1 + n / 2), within("[0.01, inf)"), "step-size damping"),
        Option("p_target", 2 / 11, within("(0, 1)"), "success rate at which σ stays"),
        Option("c_p", 1 / 12, _RATE, "smoothing of the success rate"),
        Option("c_c", of_dim("2/(N + 2)", lambda n: 2 / (n + 2)), _RATE, "cumulation of the evolution path"),
        Option(
            "c_1", of_dim("2/(N² + 6)", lambda n: 2 / (n * n + 6)), within("[0, 1)"), "learning rate of C"
        ),
        Option("p_thresh", 0.44, within("[0, 1]"), "success rate above which the path stalls"),
        Option("discretize_mean", True, flag, "make the rounded candidate the mean"),
        _POSTPROCESS,
        Option(
            "edge_margin", "pin", one_of("pin", "floor"), "at an end value: exactly α (pin) or ≥ α (floor)"
        ),
        Option(
            "ties",
            "success",
            one_of("success", "failure"),
            "whether an equal value counts as a success or a failure",
        ),
        Option(
            "constraint_handling",
            "ranking",
            one_of("ranking", "active"),
            "feasible points first (ranking), or also Arnold and Hansen's shrinking of C (active)",
        ),
    ),
    proposer="optimizer.methods.active",
)

CMAWM = Method(
    "cmawm",
    "the CMA-ES with margin (Hamano et al., 2022)",
    "optimizer.methods.cmawm",
    (
        _POPULATION,
        Option(
            "alpha",
            ComputedDefault("1/(λN)", lambda space, options: 1 / max(options["population"] * space.dim, 3)),
            _MARGIN,
            "margin: least chance that a discrete variable changes",
        ),
        _SIGMA0,
        _POSTPROCESS,
    ),
    proposer="optimizer.methods.cmawm_pending",
    is_sequential=False,
)

ONE_PLUS_ONE_EA = Method(
    "one-plus-one-ea",
    "the (1+1)-EA with standard bit mutation",
    "optimizer.methods.one_plus_one_ea",
    (Option("mutation_rate", of_dim("1/N", lambda n: 1 / n), _RATE, "chance that a bit flips"),),
    binary_only=True,
)

CGA = Method("cga", "the compact genetic algorithm", "optimizer.methods.cga", _BIT_MODEL, binary_only=True)

PBIL = Method(
    "pbil",
    "population-based incremental learning",
    "optimizer.methods.pbil",
    (_POPULATION, *_BIT_MODEL),
    binary_only=True,
)

METHODS = {method.name: method for method in (AUTO, ELITIST, CMAWM, ONE_PLUS_ONE_EA, CGA, PBIL)}


def find_method(name: str) -> Method:
    if str(name).lower() not in METHODS:
        raise unknown("optimizer", str(name), METHODS)
    return METHODS[name.lower()]

"""The schema of a sweep file, as Pydantic models, and its conversion back to TOML.

The command's flags are validated by the same models. They arrive as text, so `_parsed` reads numbers from it.
"""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, PlainValidator, model_validator

from benchmarks.catalog import FAMILIES
from optimizer import scaled
from optimizer.errors import InputError, is_number, unknown, whole_number
from optimizer.options import flag, one_of
from orchestrator.plan import limits


def _parsed(value: Any) -> Any:
    """Return text such as "1e3" as a number, and any other value as it is."""
    return scaled.resolve(value, 1)


def _whole(name: str, least: int, most: int) -> BeforeValidator:
    def check(value: Any) -> int:
        # In a file or a flag, "1e3" is a count, but "N" is not.
        number = scaled.parse(value)
        is_plain_number = number is not None and number.power == 0
        return whole_number(name, _parsed(value) if is_plain_number else value, least, most)

    return BeforeValidator(check)


def _listed(value: Any) -> list[Any]:
    if value == []:
        raise InputError("the list is empty")
    return value if isinstance(value, list) else [value]


def _scalable(value: Any) -> Any:
    number = scaled.parse(value)
    if number is None or not math.isfinite(number.factor):
        raise InputError(f'expected a number, or one scaled by the dimension such as "0.25/N", not {value!r}')
    return value


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"expected a name, not {value!r}")
    return value.strip()


def _short_line(name: str) -> str:
    if len(name) > limits.NAME_CHARACTERS or any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise InputError(f"a name has at most {limits.NAME_CHARACTERS} characters, and no control character")
    return name


def _trial_runs(value: Any) -> str | int:
    if is_number(count := _parsed(value)):
        return whole_number("trial_runs", count, 0)
    if str(value).strip().lower() not in ("auto", "all"):
        raise InputError(f"trial_runs must be auto, all or a count, not {value!r}")
    return value.strip().lower()


def _seconds(value: Any) -> float:
    seconds = _parsed(value)
    if not (is_number(seconds) and 0 < seconds < math.inf):
        raise InputError(f"timeout must be a positive number of seconds, not {value!r}")
    return seconds


def _bytes(value: Any) -> int:
    match = re.fullmatch(r"([\d.]+(?:e\+?\d+)?) *(?:([kmgt])(i?)b?|b)?", str(value).strip().lower())
    amount = _parsed(match[1]) if match else None
    if match and is_number(amount):
        amount *= (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")
        if 10**6 <= amount < 10**15:
            return int(amount)
    raise InputError(f'memory is a size of at least 1MB with its unit, such as "4GB", not {value!r}')


def _gpus(value: Any) -> float:
    share = _parsed(value)
    if not (is_number(share) and 0 <= share <= 64 and (share == 0 or 0.001 <= share < 1 or share % 1 == 0)):
        raise InputError(f"gpus must be a whole number or a share of one, from 0.001 to 64, not {value!r}")
    return share


Listed = BeforeValidator(_listed)
Scalable = Annotated[Any, BeforeValidator(_scalable)]
Name = Annotated[str, BeforeValidator(_text)]
Flag = Annotated[bool, BeforeValidator(lambda value: flag("the value", _parsed(value)))]
Trials = Annotated[int, _whole("trials", 1, limits.TRIALS_IN_CELL)]


class Table(BaseModel):
    """A TOML table whose keys may be in any letter case."""

    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> dict[str, Any]:
        if not isinstance(table, dict):
            raise InputError(f"expected a table, not {table!r}")
        clean: dict[str, Any] = {}
        for written, value in table.items():
            key = normal_key(written)
            if key not in cls.model_fields:
                raise cls._unknown_key(written)
            if key in clean:
                raise InputError(f"{key} is given twice")
            clean[key] = value
        return clean

    @classmethod
    def _unknown_key(cls, key: str) -> InputError:
        if cls is Definition and normal_key(key) in Grid.model_fields:
            return InputError(f"{key!r} belongs under a [[grid]] heading")
        if cls is Grid and normal_key(key) in Definition.model_fields:
            return InputError(f"{key!r} belongs above the first [[grid]] heading")
        return unknown("key", key, cls.model_fields)


def normal_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


class Range(Table):
    """A range from which an option or a parameter is sampled."""

    low: Scalable
    high: Scalable
    log: Flag = False
    integer: Flag = False


def _values_or_range(value: Any) -> list[Any] | Range:
    if isinstance(value, dict):
        return Range.model_validate(value)
    for item in _listed(value):
        if not isinstance(item, str | int | float) or (isinstance(item, float) and not math.isfinite(item)):
            raise InputError(f"expected a finite number, a text, true or false, not {item!r}")
    return _listed(value)


Values = dict[str, Annotated[Any, PlainValidator(_values_or_range)]]


def _with_whole_suites(names: list[str]) -> list[str]:
    """Replace a name such as `design/*` by every problem of that suite."""

    def members(name: str) -> list[str]:
        return [own for own in FAMILIES if name.endswith("/*") and own.startswith(name[:-1].lower())]

    return [member for name in names for member in members(name) or [name]]


class Grid(Table):
    """A `[[grid]]` table. Its cells are all combinations of its lists."""

    label: Annotated[Name, AfterValidator(_short_line)] | None = None
    problem: Annotated[list[Name], Listed, AfterValidator(_with_whole_suites)]
    dim: Annotated[list[Annotated[int, _whole("dim", 1, limits.DIM)]], Listed] | None = None
    instance: Annotated[list[Annotated[int, _whole("instance", 1, 10**6)]], Listed] | None = None
    optimizer: Annotated[list[Name], Listed] = ["elitist-cmawm"]
    budget: Annotated[list[Scalable], Listed] = ["1e5*N"]
    target: Annotated[list[Scalable], Listed] | None = None
    trials: Trials | None = None
    samples: Annotated[int, _whole("samples", 1, limits.CELLS)] | None = None
    options: Values = {}
    params: Values = {}

    @property
    def ranges(self) -> dict[str, Range]:
        """The ranges to sample, by the option's name or by `params.NAME`."""
        both = self.options | {f"params.{name}": value for name, value in self.params.items()}
        return {name: value for name, value in both.items() if isinstance(value, Range)}

    @model_validator(mode="after")
    def _ranges_come_with_samples(self) -> "Grid":
        if self.ranges and self.samples is None:
            raise InputError(
                f"{next(iter(self.ranges))} is a range, so say how many points to draw: samples = 64"
            )
        return self


class Definition(Table):
    """A whole sweep file."""

    name: Annotated[Name, AfterValidator(_short_line)] | None = None
    trials: Trials = 50
    seed: Annotated[int, _whole("seed", 0, 2**63 - 1)] = 0
    trace: Annotated[
        Literal["none", "thinned", "full"],
        BeforeValidator(lambda value: one_of("thinned", "full", "none")("trace", str(value).strip())),
    ] = "thinned"
    trial_runs: Annotated[Any, BeforeValidator(_trial_runs)] = "auto"  # which trials get an MLflow run
    timeout: Annotated[float, BeforeValidator(_seconds)] | None = None
    cpus: Annotated[int, _whole("cpus", 1, 1024)] | None = None
    memory: Annotated[int, BeforeValidator(_bytes)] | None = None
    gpus: Annotated[float, BeforeValidator(_gpus)] | None = None
    experiment: Annotated[Name, AfterValidator(_short_line)] | None = None
    grid: Annotated[list[Grid], Listed]


def definition_text(definition: Mapping[str, Any], renamed: Mapping[str, str] | None = None) -> str:
    """Return a validated definition as the text of a sweep file. `renamed` maps problems and optimizers to
    new names.
    """
    text = tomli_w.dumps({key: value for key, value in definition.items() if key != "grid"})
    for grid in definition["grid"]:
        text += "\n[[grid]]\n"
        for key, value in grid.items():
            if isinstance(value, dict):
                text += "".join(
                    f"{key}.{_key_text(name)} = {_value_text(own)}\n" for name, own in value.items()
                )
            elif renamed and key in ("problem", "optimizer"):
                text += f"{key} = {_value_text([renamed.get(name, name) for name in value])}\n"
            else:
                text += f"{key} = {_value_text(value)}\n"
    return text.lstrip()


def _key_text(key: str) -> str:
    return tomli_w.dumps({key: 0}).rpartition(" = ")[0]


def _value_text(value: Any) -> str:
    """Return a value as TOML on one line, where `tomli_w` would take a line for each item."""
    if isinstance(value, list):
        return f"[{', '.join(map(_value_text, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_value_text(own)}' for key, own in value.items())} }}"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip("\n")

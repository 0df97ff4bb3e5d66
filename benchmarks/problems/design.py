"""The built-in problems `design/…`: engineering designs with constraints, from the real-world suite of CEC 2020.

The formulas, the numbers RC08 to RC30 and the best known values are those of Kumar, Wu, Ali, Mallipeddi, Suganthan
and Das (Swarm and Evolutionary Computation 56, 2020), in the form that their own code has. A discrete variable
is declared as one, where they round a real. docs/problems.md says where a value differs from theirs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from math import pi

import numpy as np

from benchmarks.problems.problem import Benchmark, Family
from optimizer import Binary, Integer, Ordinal, Real, Space
from optimizer.arrays import Floats
from optimizer.spaces.variables import Variable

Values = tuple[float, list[float]]  # the objective, and the constraints, which hold at ≤ 0

RELATIVE_GAPS = np.logspace(-1, -6, 11)  # the targets, relative to the best known value
TOLERANCE = 1e-4  # of an equality, as in the suite's rules
FAMILIES: list[Family] = []


class _Design(Benchmark):
    f_optimum: float

    @functools.cached_property
    def milestones(self) -> Floats:
        return self.f_optimum + RELATIVE_GAPS * abs(self.f_optimum)

    @property
    def default_gap(self) -> float:
        return float(RELATIVE_GAPS[-1] * abs(self.f_optimum))


def _design(
    number: int, best: float, variables: Sequence[Variable]
) -> Callable[[Callable[..., Values]], None]:
    """Return a decorator that registers a function as a problem, with its number in the suite and best known
    value.
    """

    def register(formulas: Callable[..., Values]) -> None:
        def build(dim: int, instance: int) -> Benchmark:
            return _Design(lambda x: formulas(*x.tolist()), Space(variables), f_optimum=best)

        name = f"design/{formulas.__name__.replace('_', '-')}"
        FAMILIES.append(
            Family(name, f"RC{number:02} of CEC 2020's real-world suite", build, fixed_dim=len(variables))
        )

    return register


def _near_zero(*equalities: float) -> list[float]:
    """Express each equality h = 0 as the two inequalities ±h ≤ `TOLERANCE`."""
    return [side * h - TOLERANCE for h in equalities for side in (1, -1)]


@_design(8, 2.0, [Real(0, 1.6), Binary()])
def small_synthesis(x: float, y: float) -> Values:
    return 2 * x + y, [1.25 - x * x - y, x + y - 1.6]


@_design(9, 2.557654574, [Real(0.5, 1.4), Real(0.5, 1.4), Binary()])
def synthesis_and_design(a: float, b: float, y: float) -> Values:
    return 2 * a + b - y, [b - a + y, *_near_zero(a - 2 * math.exp(-b))]


@_design(10, 1.0765430833, [Real(0.2, 1), Real(-2.22554, -1), Binary()])
def flow_sheeting(a: float, b: float, y: float) -> Values:
    return 5 * (a - 0.5) ** 2 + 0.8 - 0.7 * y, [-math.exp(a - 0.2) - b, b + 1.1 * y + 1, a - y - 0.2]


@_design(11, 99.238463653, [*[Real(0, 20)] * 2, *[Real(0, 10)] * 2, Binary(), Binary(), Real(0, 40)])
def two_reactors(
    feed1: float, feed2: float, size1: float, size2: float, y1: float, y2: float, feed: float
) -> Values:
    made1 = 0.9 * (1 - math.exp(-0.5 * size1)) * feed1
    made2 = 0.8 * (1 - math.exp(-0.4 * size2)) * feed2
    return 7.5 * y1 + 5.5 * y2 + 7 * size1 + 6 * size2 + 5 * feed, [
        size1 - 10 * y1,
        size2 - 10 * y2,
        feed1 - 20 * y1,
        feed2 - 20 * y2,
        *_near_zero(y1 + y2 - 1, made1 + made2 - 10, feed1 + feed2 - feed, made1 * y1 + made2 * y2 - 10),
    ]


@_design(12, 2.9248305537, [*[Real(0, 100)] * 3, *[Binary()] * 4])
def large_synthesis(a: float, b: float, c: float, y1: float, y2: float, y3: float, y4: float) -> Values:
    choices = (y1 - 1) ** 2 + (y2 - 1) ** 2 + (y3 - 1) ** 2 - math.log(y4 + 1)
    return choices + (a - 1) ** 22 + (b - 2) ** 2 + (c - 3) ** 2, [
        a + b + c + y1 + y2 + y3 - 5,
        y3**2 + a * a + b * b + c * c - 5.5,
        a + y1 - 1.2,
        b + y2 - 1.8,
        c + y3 - 2.5,
        a + y4 - 1.2,
        y2**2 + b * b - 1.64,
        y3**2 + c * c - 4.25,
        y2**2 + c * c - 4.64,
    ]


@_design(13, 26887.422211, [*[Real(27, 45)] * 3, Integer(78, 102), Integer(33, 45)])
def process_design(a: float, b: float, c: float, k: float, m: float) -> Values:
    return 40792.141 - 5.357854 * a * a - 0.835689 * k * c - 37.29329 * k, [
        85.334407 + 0.0056858 * m * c + 0.0006262 * k * b - 0.0022053 * k * k * c - 92,
        80.51249 + 0.0071317 * m * c + 0.0029955 * k * b + 0.0021813 * a * a - 110,
        9.300961 + 0.0047026 * k * b + 0.0012547 * k * a + 0.0019085 * a * b - 25,
    ]


@_design(
    14,
    53638.942722,
    [*[Integer(1, 3)] * 3, *[Real(250, 2500)] * 3, Real(6, 20), Real(4, 16), Real(40, 700), Real(10, 450)],
)
def batch_plant(*x: float) -> Values:
    units = x[:3]
    volumes = x[3:6]
    cycles = x[6:8]
    batches = x[8:]
    sizes = ((2, 3, 4), (4, 6, 3))
    times = ((8, 20, 8), (16, 4, 4))
    return 250 * sum(n * volume**0.6 for n, volume in zip(units, volumes, strict=True)), [
        40_000 * cycles[0] / batches[0] + 20_000 * cycles[1] / batches[1] - 6000,
        *(sizes[0][j] * batches[0] + sizes[1][j] * batches[1] - volumes[j] for j in range(3)),
        *(times[i][j] - units[j] * cycles[i] for i in range(2) for j in range(3)),
    ]


@_design(
    15,
    2994.4244658,
    [Real(2.6, 3.6), Real(0.7, 0.8), Integer(17, 28), *[Real(7.3, 8.3)] * 2, Real(2.9, 3.9), Real(5, 5.5)],
)
def speed_reducer(
    width: float, module: float, teeth: float, l1: float, l2: float, d1: float, d2: float
) -> Values:
    gears = 0.7854 * width * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    shafts = 7.477 * (d1**3 + d2**3) + 0.7854 * (l1 * d1**2 + l2 * d2**2) - 1.508 * width * (d1**2 + d2**2)
    pitch = module * teeth
    return gears + shafts, [
        27 - width * module * pitch,
        397.5 - width * pitch**2,
        1.93 - pitch * d1**4 / l1**3,
        1.93 - pitch * d2**4 / l2**3,
        10 * math.sqrt(16.91e6 + (745 * l1 / pitch) ** 2) / d1**3 - 1100,
        10 * math.sqrt(157.5e6 + (745 * l2 / pitch) ** 2) / d2**3 - 850,
        pitch - 40,
        5 - width / module,
        width / module - 12,
        1.5 * d1 + 1.9 - l1,
        1.1 * d2 + 1.9 - l2,
    ]


@_design(16, 0.032213000814, [Real(0.001, 5)] * 14)
def refrigeration(*numbers: float) -> Values:
    x = dict(enumerate(numbers, 1))
    vessels = sum(
        (63098.88 * d * x[wall] + 5441.5 * d * d) * x[length]
        + (115055.5 * d**1.664 + 6172.27 * d * d) * x[head]
        for d, wall, head, length in ((x[1], 3, 5, 11), (x[2], 4, 6, 12))
    )
    insulation = (140.53 * x[1] + 281.29 * x[3]) * x[11] + 70.26 * x[1] ** 2 + 281.29 * x[3] * (x[1] + x[3])
    flow = x[8] ** 1.8812 * x[12] ** 0.3424 * x[10]
    pumping = x[1] ** 2 * (14437 * flow * x[7] / (x[14] * x[9]) + 20470.2 * x[7] ** 2.893 * x[11] ** 0.316)
    ratios = [
        1.524 / x[7],
        1.524 / x[8],
        0.07789 * x[1] - 2 * x[9] / x[7],
        7.05305 * x[1] ** 2 * x[10] / (x[9] * x[8] * x[2] * x[14]),
        0.0833 * x[14] / x[13],
        0.04771 * flow,
        0.0488 * x[9] * x[7] ** 1.893 * x[11] ** 0.316,
        0.0099 * x[1] / x[3],
        0.0193 * x[2] / x[4],
        0.0298 * x[1] / x[5],
        47.136 * x[2] ** 0.333 * x[12] / x[10]
        + x[13] ** 2.1195 * (62.08 * x[8] ** 0.2 / (x[12] * x[10]) - 1.333 * x[8]),
        0.056 * x[2] / x[6],
        2 / x[9],
        2 / x[10],
        x[12] / x[11],
    ]
    return vessels + insulation + pumping, [ratio - 1 for ratio in ratios]


@_design(17, 0.012665232788, [Real(0.05, 2), Real(0.25, 1.3), Real(2, 15)])
def spring(wire: float, coil: float, turns: float) -> Values:
    stress = (4 * coil**2 - wire * coil) / (12566 * wire**3 * (coil - wire)) if coil != wire else math.nan
    return wire**2 * coil * (turns + 2), [
        1 - coil**3 * turns / (71785 * wire**4),
        stress + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


@_design(18, 6059.714335, [*[Real(0.0625, 6.1875, step=0.0625)] * 2, *[Real(10, 200)] * 2])
def pressure_vessel(shell: float, head: float, radius: float, length: float) -> Values:
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + shell**2 * (3.1661 * length + 19.84 * radius), [
        0.0193 * radius - shell,
        0.00954 * radius - head,
        1_296_000 - pi * radius**2 * (length + 4 / 3 * radius),
        length - 240,
    ]


@_design(19, 1.6702177263, [Real(0.125, 2), Real(0.1, 10), Real(0.1, 10), Real(0.1, 2)])
def welded_beam(weld: float, length: float, height: float, thickness: float) -> Values:
    load = 6000
    overhang = 14
    young = 30e6
    shear = 12e6
    arm = math.hypot(length, weld + height) / 2
    throat = math.sqrt(2) * weld * length
    direct = load / throat
    twisting = load * (overhang + length / 2) / (2 * throat * arm)
    stiffness = 4.013 * young * height * thickness**3 / (math.sqrt(30) * overhang**2)
    return 1.10471 * weld**2 * length + 0.04811 * height * thickness * (overhang + length), [
        math.sqrt(direct**2 + direct * twisting * length / arm + twisting**2) - 13_600,
        6 * load * overhang / (thickness * height**2) - 30_000,
        weld - thickness,
        6 * load * overhang**3 / (young * height**2 * thickness) - 0.25,
        load - stiffness * (1 - height / (2 * overhang) * math.sqrt(young / (4 * shear))),
    ]


@_design(
    22,
    0.52576870748,
    [
        *map(Integer, (17, 14, 14, 17, 14, 48), (96, 54, 51, 46, 51, 124)),
        Integer(3, 5),
        *[Real(1.75, 3, step=0.25)] * 2,
    ],
)
def planetary_gears(*x: float) -> Values:
    n1, n2, n3, n4, n5, n6, planets, module1, module2 = x
    errors = (
        n6 / n4 - 3.11,
        n6 * (n1 * n3 + n2 * n4) / (n1 * n3 * (n6 - n4)) - 1.84,
        3.11 - n2 * n6 / (n1 * n3),
    )
    outer = n6 - n3
    inner = n4 + n5
    half_angle = pi / planets
    cosine = (outer**2 + inner**2 - (n3 + n5) ** 2) / (2 * outer * inner) if outer else math.inf
    clash = 1e6
    if abs(cosine) <= 1:
        apart = outer**2 + inner**2 - 2 * outer * inner * math.cos(2 * half_angle - math.acos(cosine))
        clash = (n3 + n5 + 2.5) ** 2 - apart
    return max(errors), [
        module2 * (n6 + 2.5) - 220,
        module1 * (n1 + 2 * n2 + 2) - 220,
        module2 * (n4 + 2 * n5 + 2) - 220,
        abs(module1 * (n1 + n2) - module2 * outer) - module1 - module2,
        *(n + 2.5 - orbit * math.sin(half_angle) for n, orbit in ((n2, n1 + n2), (n3, outer), (n5, inner))),
        clash,
        2 * n3 + n4 + 5 - n6,
        n4 + 2 * n5 + 5 - n6,
        (n6 - n4) % planets,
    ]


@_design(
    28,
    14614.135715,
    [
        *(Real(125, 150), Real(10.5, 31.5), Integer(4, 50), Real(0.515, 0.6), Real(0.515, 0.6)),
        *map(Real, (0.4, 0.6, 0.3, 0.02, 0.6), (0.5, 0.7, 0.4, 0.1, 0.85)),
    ],
)
def rolling_bearing(*x: float) -> Values:
    pitch, ball, balls, inner, outer, least, most, ring, offset, share = x
    outside = 160
    bore = 90
    width = 30
    quarter = (outside - bore - 2 * ball) / 4
    a = (outside - bore) / 2 - 3 * quarter
    b = outside / 2 - quarter - ball
    c = bore / 2 + quarter
    angle = 2 * pi - 2 * math.acos((a * a + b * b - c * c) / (2 * a * b))
    ratio = ball / pitch
    conformity = inner * (2 * outer - 1) / (outer * (2 * inner - 1))
    factor = 37.91 * (1 + (1.04 * ((1 - ratio) / (1 + ratio)) ** 1.72 * conformity**0.41) ** (10 / 3)) ** -0.3
    factor *= (
        ratio**0.3 * (1 - ratio) ** 1.39 / (1 + ratio) ** (1 / 3) * (2 * inner / (2 * inner - 1)) ** 0.41
    )
    return factor * balls ** (2 / 3) * (3.647 * ball**1.4 if ball > 25.4 else ball**1.8), [
        balls - 1 - angle / (2 * math.asin(ratio)),
        least * (outside - bore) - 2 * ball,
        2 * ball - most * (outside - bore),
        share * width - ball,
        (outside + bore) / 2 - pitch,
        pitch - (0.5 + offset) * (outside + bore),
        ring * ball - (outside - pitch - ball) / 2,
        0.515 - inner,
        0.515 - outer,
    ]


_WIRES = (
    *(0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018, 0.02, 0.023, 0.025),
    *(0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.08, 0.092, 0.105, 0.12, 0.135, 0.148),
    *(0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331, 0.362, 0.394, 0.4375, 0.5),
)


@_design(30, 2.658559166, [Integer(1, 70), Real(0.6, 3), Ordinal(_WIRES)])
def coil_spring(turns: float, coil: float, wire: float) -> Values:
    index = coil / wire
    stiffness = 11.5e6 * wire**4 / (8 * turns * coil**3)
    wahl = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    return pi**2 * coil * wire**2 * (turns + 2) / 4, [
        8000 * wahl * coil / (pi * wire**3) - 189_000,
        1000 / stiffness + 1.05 * (turns + 2) * wire - 14,
        0.2 - wire,
        coil - 3,
        3 - index,
        300 / stiffness - 6,
        1.25 - 700 / stiffness,
    ]

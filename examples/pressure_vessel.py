"""The cheapest pressure vessel (Sandgren, 1990). Its plates come in steps of 1/16 inch.

The least cost is 6059.714 (Yang, Huyck, Karamanoglu and Khan, 2013).
"""

from math import pi

from optimizer import Real, Space, minimize

plate = Real(0.0625, 6.1875, step=0.0625)
space = Space({"shell": plate, "head": plate, "radius": Real(10, 200), "length": Real(10, 200)})


def cost(x: dict[str, float]) -> tuple[float, list[float]]:
    """And the constraints, which hold at ≤ 0: both plates are thick enough, and it is large enough."""
    shell = x["shell"]
    head = x["head"]
    radius = x["radius"]
    length = x["length"]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welding = 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = pi * radius**2 * length + 4 / 3 * pi * radius**3
    return material + welding, [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]


if __name__ == "__main__":
    result = minimize(cost, space, budget=4000, seed=0)
    print(f"cost {result.f:.3f} with {result.x}, feasible: {result.feasible}")

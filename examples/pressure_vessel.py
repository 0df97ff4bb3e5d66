"""The cheapest pressure vessel (Sandgren, 1990). Its plates come in steps of 1/16 inch.

The least cost is 6059.714 (Yang, Huyck, Karamanoglu and Khan, 2013).
"""

from math import pi

from optimizer import Real, Space, minimize

plate = Real(0.0625, 6.1875, step=0.0625)
space = Space({"shell": plate, "head": plate, "radius": Real(10, 200), "length": Real(10, 200)})


def cost(x: dict[str, float]) -> float:
    shell, head, radius, length = x["shell"], x["head"], x["radius"], x["length"]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welding = 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = pi * radius**2 * length + 4 / 3 * pi * radius**3
    shortfalls = (0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000)
    # The penalty is steep enough that no violation pays.
    return material + welding + 2e4 * sum(max(shortfall, 0) for shortfall in shortfalls)


result = minimize(cost, space, budget=200_000, seed=0)
print(f"cost {result.f:.3f} with {result.x}")

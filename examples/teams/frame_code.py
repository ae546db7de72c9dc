"""Stands for the chassis team's executable: `frame_code.py DECK RESULTS`. It prints six digits."""

import sys


def analyse(depth, wall, load):
    """Two steel box rails, half as wide as deep, carry `load` kg and the body between the axles."""
    span, carried = 3.0, 900.0 + load
    frame_mass = 2 * 7850 * span * 3 * depth * wall
    moment = 3 * 9.81 * (carried + frame_mass) * span / 8  # In a bump of 3 g.
    inertia = 2 * 5 / 12 * depth**3 * wall
    stress = moment * depth / 2 / inertia / 1e6
    sag = 5 * moment * span**2 / (48 * 210e9 * inertia) * 1e3
    return carried + frame_mass, frame_mass, stress, sag


if __name__ == "__main__":
    with open(sys.argv[1]) as deck, open(sys.argv[2], "w") as results:
        for value in analyse(*map(float, deck)):
            print(f"{value:.6g}", file=results)

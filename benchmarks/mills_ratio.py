"""Print the polynomial that engine/simd/special.h uses for the normal tail.

It interpolates (z + 5) Q(z) / phi(z) at Chebyshev nodes in t = (z - 5) / (z + 5),
which maps all of z >= 0 to [-1, 1). Needs mpmath.
"""

import mpmath as mp

mp.mp.dps = 60
SHIFT, TERMS = 5, 24


def scaled_ratio(t):
    if t == 1:
        return mp.mpf(1)
    z = SHIFT * (1 + t) / (1 - t)
    return (z + SHIFT) * mp.ncdf(-z) / mp.npdf(z)


if __name__ == "__main__":
    coefficients, error = mp.chebyfit(scaled_ratio, [-1, 1], TERMS, error=True)
    print(f"/* Largest error {mp.nstr(error, 2)}, on values of 1 and more. */")
    for k, value in enumerate(reversed(coefficients)):
        print(f"{float(value)!r},", end="\n" if k % 3 == 2 else " ")

"""Hand-tuned Numba loops. Most draw a block's normals first, so that the update across paths vectorises."""

import numba
import numpy as np

tuned = numba.njit(fastmath=True, error_model="numpy")
inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")
BLOCK = 256


@inlined
def draw(random, out, scale):
    for k in range(len(out)):
        out[k] = scale * random.standard_normal()


@tuned
def step_function(random, steps, paths):
    h, ends = 1 / steps, np.empty((2, paths))
    for path in range(paths):
        x = y = 0.0
        for _ in range(steps):
            x += (3 * h if x >= 0 else -3 * h) + h**0.5 * random.standard_normal()
            y += h + h**0.5 * random.standard_normal()
        ends[0, path], ends[1, path] = x, y
    return ends[0]


def _unit_circle(random, steps, paths):
    h, xs, ys, dw = 1 / steps, np.full(paths, 0.5), np.full(paths, 0.5), np.empty(paths)
    for _ in range(steps):
        draw(random, dw, h**0.5)
        for k in range(paths):
            x, y = xs[k], ys[k]
            squared = x * x + y * y
            growth = 1 + 2 * dw[k] / (1 + squared)
            xs[k], ys[k] = x * growth + (h if squared >= 1 else -x * h), y * growth + (h if squared >= 1 else y * h)
    return xs


unit_circle = tuned(_unit_circle)
# Numba's default checks each division for zero, which keeps the loop from vectorising.
unit_circle_with_checked_division = numba.njit(fastmath=True)(_unit_circle)


@tuned
def dividends(random, steps, paths):
    h, surplus, dw = 1 / steps, np.ones(paths), np.empty(paths)
    p1, p2, p3, p4 = np.full(paths, 0.2), np.full(paths, 0.2), np.full(paths, 0.2), np.full(paths, 0.2)
    for _ in range(steps):
        draw(random, dw, h**0.5)
        for k in range(paths):
            x, y1, y2, y3, y4, w = surplus[k], p1[k], p2[k], p3[k], p4[k], dw[k]
            mean = 2 * y1 + 1.5 * y2 + y3 + 0.5 * y4
            paid = 2.0 if x >= 1 + 0.1 * y1 + 0.2 * y2 + 0.3 * y3 + 0.4 * y4 else 0.0
            surplus[k], common = x + (mean - paid) * h + w, 1 - 1.25 * h - mean * w
            p1[k], p2[k] = 0.25 * h + y1 * (common + 2 * w), 0.25 * h + y2 * (common + 1.5 * w)
            p3[k], p4[k] = 0.25 * h + y3 * (common + w), 0.25 * h + y4 * (common + 0.5 * w)
    return surplus


@tuned
def heston(random, steps, paths):
    h, price, variance = 1 / steps, np.zeros(paths), np.full(paths, 0.04)
    first, second = np.empty(paths), np.empty(paths)
    for _ in range(steps):
        draw(random, first, h**0.5)
        draw(random, second, h**0.5)
        for k in range(paths):
            v = max(variance[k], 0.0)
            price[k] += (0.05 - v / 2) * h + np.sqrt(v) * first[k]
            variance[k] += 2 * (0.04 - v) * h + 0.5 * np.sqrt(v) * (-0.6 * first[k] + 0.8 * second[k])
    return price


@tuned
def waves(random, steps, paths):
    h, xs, dw = 1 / steps, np.full(paths, 0.3), np.empty(paths)
    for step in range(steps):
        draw(random, dw, h**0.5)
        forcing = np.sin(step * h)
        for k in range(paths):
            x = xs[k]
            xs[k] = x + (np.exp(-x * x) * np.sin(3 * x) + np.sin(x) - 0.1 * np.exp(0.5 * x) + forcing) * h + dw[k]
    return xs


@tuned
def ranked(random, steps, paths):
    h, ends, dw, ranks = 1 / steps, np.empty(paths), np.empty(50), np.empty(50)
    for path in range(paths):
        x = np.linspace(0, 1, 50)
        for _ in range(steps):
            draw(random, dw, h**0.5)
            for i in range(len(x)):
                below = 0
                for j in range(len(x)):
                    below += x[j] < x[i]
                ranks[i] = below
            for i in range(len(x)):
                x[i] += (1 - ranks[i] / 24.5) * h + dw[i]
        ends[path] = x[0]
    return ends


@tuned
def dense(random, steps, paths, drift, diffusion):
    """With BLAS over a block of paths."""
    ends, dim = np.empty(paths), len(drift)
    step_matrix, dw = np.eye(dim) + drift / steps, np.empty(dim * BLOCK)
    for first in range(0, paths, BLOCK):
        x = np.ones((dim, BLOCK))
        for _ in range(steps):
            draw(random, dw, steps**-0.5)
            x = step_matrix @ x + diffusion @ dw.reshape(dim, BLOCK)
        ends[first : first + BLOCK] = x[0]
    return ends


@tuned
def one_circle_path(random, steps):
    h, x, y = 1 / steps, 0.5, 0.5
    for _ in range(steps):
        squared = x * x + y * y
        growth = 1 + 2 * h**0.5 * random.standard_normal() / (1 + squared)
        x, y = x * growth + (h if squared >= 1 else -x * h), y * growth + (h if squared >= 1 else y * h)
    return x


@tuned
def dividend_value(random, steps, paths, horizon, threshold):
    """Ruin by the Brownian bridge. The uniform is drawn only where ruin has a chance, and discounting is a product."""
    h, total = horizon / steps, 0.0
    decay = np.exp(-0.5 * h)
    for _ in range(paths):
        x, discount = 1.0, 1.0
        for _ in range(steps):
            paid = 0.9 if x >= threshold else 0.0
            total += paid * discount * h
            moved = x + (1 - paid) * h + h**0.5 * random.standard_normal()
            if moved <= 0 or (x * moved < 18.05 * h and random.random() < np.exp(-2 * x * moved / h)):
                break
            x, discount = moved, discount * decay
    return total / paths


@tuned
def firm_value(random, steps, paths):
    """The dividend example's discounted dividends until ruin. Ruined paths leave the arrays every 64 steps."""
    h, total, alive = 20 / steps, 0.0, paths
    surplus, dw, before = np.ones(paths), np.empty(paths), np.empty(paths)
    p1, p2, p3, p4 = np.full(paths, 0.2), np.full(paths, 0.2), np.full(paths, 0.2), np.full(paths, 0.2)
    for step in range(steps):
        draw(random, dw[:alive], h**0.5)
        paying = 0.0
        for k in range(alive):
            x, y1, y2, y3, y4, w = surplus[k], p1[k], p2[k], p3[k], p4[k], dw[k]
            mean = 2 * y1 + 1.5 * y2 + y3 + 0.5 * y4
            paid = 2.0 if x >= 1 + 0.1 * y1 + 0.2 * y2 + 0.3 * y3 + 0.4 * y4 else 0.0
            before[k], surplus[k], common = x, x + (mean - paid) * h + w, 1 - 1.25 * h - mean * w
            p1[k], p2[k] = 0.25 * h + y1 * (common + 2 * w), 0.25 * h + y2 * (common + 1.5 * w)
            p3[k], p4[k] = 0.25 * h + y3 * (common + w), 0.25 * h + y4 * (common + 0.5 * w)
            paying += paid
        total += paying * h * np.exp(-0.5 * step * h)
        for k in range(alive):
            product = before[k] * surplus[k]
            if product < 18.05 * h and (product <= 0 or random.random() < np.exp(-2 * product / h)):
                surplus[k] = -1e9
        if step % 64 == 63:
            kept = 0
            for k in range(alive):
                surplus[kept], p1[kept], p2[kept], p3[kept], p4[kept] = surplus[k], p1[k], p2[k], p3[k], p4[k]
                kept += surplus[k] > 0
            alive = kept
    return total / paths


@tuned
def dividend_slopes(random, steps, paths, shift):
    """Each path's central difference in the threshold at 1, with the same normals and uniforms on both sides."""
    h, slopes = 20 / steps, np.zeros(paths)
    decay = np.exp(-0.5 * h)
    for path in range(paths):
        high = low = discount = 1.0
        for _ in range(steps):
            dw = h**0.5 * random.standard_normal()
            paid_high, paid_low = 0.9 * (high >= 1 + shift), 0.9 * (low >= 1 - shift)
            slopes[path] += (paid_high - paid_low) * discount * h / (2 * shift)
            new_high, new_low = high + (1 - paid_high) * h + dw, low + (1 - paid_low) * h + dw
            if min(high * new_high, low * new_low) < 18.05 * h:
                reach = random.standard_exponential() * h / 2
                new_high = -1e9 if high * new_high < reach else new_high
                new_low = -1e9 if low * new_low < reach else new_low
            high, low, discount = new_high, new_low, discount * decay
            if high < 0 and low < 0:
                break
    return slopes


@tuned
def merton(random, steps, paths):
    """Each path keeps the time of its next jump, so that a step draws no Poisson number."""
    h, xs, dw, coming = 1 / steps, np.ones(paths), np.empty(paths), random.standard_exponential(paths)
    for n in range(steps):
        draw(random, dw, h**0.5)
        for k in range(paths):
            xs[k] *= 1 + 0.135 * h + 0.2 * dw[k]
        for k in range(paths):
            while coming[k] <= (n + 1) * h:
                xs[k] *= np.exp(-0.1 + 0.15 * random.standard_normal())
                coming[k] += random.standard_exponential()
    return xs


@tuned
def neuron(random, steps, paths):
    """It tests the bridge near the threshold, as it must for the same accuracy, but resets only at grid times."""
    h, vs, spikes = 1 / steps, np.zeros(paths), np.zeros(paths)
    for path in range(paths):
        v = 0.0
        for _ in range(steps):
            free = v + (6 - 4 * v) * h + h**0.5 * random.standard_normal()
            gaps = 2 * (1 - v) * (1 - free) / h
            if gaps < 20 and gaps < random.standard_exponential():
                free, spikes[path] = 0.0, spikes[path] + 1
            v = free
        vs[path] = v
    return vs


@tuned
def reflected(random, steps, paths):
    """It pushes by the bridge's overshoot near the wall, as it must for the same accuracy."""
    h, xs = 1 / steps, np.zeros(paths)
    for path in range(paths):
        x = 0.0
        for _ in range(steps):
            free = x - x * h + h**0.5 * random.standard_normal()
            if x * free < 10 * h:
                free += max((np.sqrt((free - x) ** 2 + 2 * h * random.standard_exponential()) - x - free) / 2, 0)
            x = free
        xs[path] = x
    return xs


@tuned
def two_layers(random, steps, paths):
    h, xs, dw = 1 / steps, np.full(paths, 0.3), np.empty(paths)
    for _ in range(steps):
        draw(random, dw, h**0.5)
        for k in range(paths):
            xs[k] += h + dw[k] if xs[k] < 0 else 3 * dw[k] - 2 * h
    return np.tanh(xs)


@tuned
def bang_bang(random, steps, paths):
    h, xs, dw = 1 / steps, np.full(paths, 0.3), np.empty(BLOCK)
    for first in range(0, paths, BLOCK):
        block = xs[first : first + BLOCK]
        for _ in range(steps):
            draw(random, dw, h**0.5)
            for k in range(len(block)):
                block[k] += dw[k] - (2 * h if block[k] >= 0 else -2 * h)
    return xs

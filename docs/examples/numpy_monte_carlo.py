"""Price a one-year call from out.npz with NumPy alone, by Euler steps."""

import numpy as np

model = dict(np.load("out.npz", allow_pickle=False))
assert model["format_version"] in (1, 2, 3)
t, x, v = model["t"], model["x"], model["v"][1:]
leverage = model["sigma2"][:, :, 1:] / v
coupling = model.get("coupling", np.ones(leverage.shape[:2]))
kappa, theta, xi, eta_bar, v0 = (model[key] for key in ("kappa", "theta", "xi", "eta_bar", "v0"))
cash = list(zip(model.get("dividend_times", []), model.get("dividend_amounts", []), strict=True))
clock_t, clock_tau = model.get("clock_t", t), model.get("clock_tau", t)


def curve(values, time):
    return np.exp(np.interp(time, t, np.log(values)))


def discount(time):
    return curve(model["discount"], time)


def escrow(time):
    """Return the value of the cash dividends that go ex after this time."""
    return sum(amount * discount(ex) * (ex > time + 1e-9) for ex, amount in cash) / discount(time)


def pure_forward(time):
    return curve(model["forward"] - escrow(t), time)


def locate(nodes, points):
    """Return the nodes on either side of each point, and the weight of the upper one."""
    position = np.interp(points, nodes, np.arange(len(nodes)))
    return np.floor(position).astype(int), np.ceil(position).astype(int), position % 1


def step(time):
    return min(np.searchsorted(t, time, side="right"), len(leverage)) - 1


def sigma2(time, spot, variance):
    table = leverage[step(time)]
    i0, i1, a = locate(x, np.log((spot - escrow(time)) / pure_forward(time)))
    j0, j1, b = locate(v, variance)
    below = (1 - b) * table[i0, j0] + b * table[i0, j1]
    above = (1 - b) * table[i1, j0] + b * table[i1, j1]
    return variance * ((1 - a) * below + a * above)


strike, maturity, paths = 1.30, 1.0, 20_000
times = np.union1d(np.linspace(0, maturity, 101), t[t < maturity])  # no step straddles a jump
random = np.random.default_rng(0)
X, V = np.zeros(paths), np.full(paths, v0)
variance_times = np.interp(times, clock_t, clock_tau)  # X and V diffuse in these
for time, dt in zip(times[:-1], np.diff(variance_times), strict=True):
    dB, dZ = np.sqrt(dt) * random.standard_normal((2, paths))
    positive = np.maximum(V, 0)
    total = sigma2(time, pure_forward(time) * np.exp(X) + escrow(time), positive)
    shared = eta_bar * np.sqrt(np.interp(X, x, coupling[step(time)]) * positive)
    own = np.maximum(total - shared**2, 0)  # the variance that V's noise leaves over
    X += -total / 2 * dt + shared * dB + np.sqrt(own) * dZ
    V += kappa * (theta - positive) * dt + xi * np.sqrt(positive) * dB

spots = pure_forward(maturity) * np.exp(X) + escrow(maturity)
payoffs = discount(maturity) * np.maximum(spots - strike, 0)
price, stderr = payoffs.mean(), payoffs.std() / np.sqrt(paths)
print(f"{price:.5f} +- {stderr:.5f}")

"""Barriers in a window at a constant vol, by the method of images and quadrature."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from models import heston_surface
from otlsv_cli.model.heston import Heston

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(64)


@dataclass(frozen=True)
class BlackScholes:
    vol: float = 0.2
    rate: float = 0.03
    dividend: float = 0.01
    spot: float = 100.0

    def surface(self, horizon=2.0):
        still = Heston(kappa=1.0, theta=self.vol**2, xi=0.0, eta_bar=0.0, v0=self.vol**2)
        return heston_surface(still, horizon, self.spot, self.rate, self.dividend)

    def price(self, trade):
        start, end = trade.window_start or 0.0, trade.window_end or trade.maturity
        late = self.discount(trade.payment or trade.maturity)
        x, alive = self._alive(trade, start, end)
        touched = (
            self._at_hit(trade, start, end) if trade.pay == "hit" else late * (1 - alive.sum())
        )
        if trade.strike is None:
            return touched if trade.product == "one_touch" else late * alive.sum()
        kept = late * alive @ self._option(trade, x, trade.maturity - end)
        if trade.product == "knock_out":
            return kept + (trade.rebate or 0.0) * touched
        vanilla = late * self._option(trade, np.log(self.spot), trade.maturity)
        return vanilla - kept + (trade.rebate or 0.0) * late * alive.sum()

    def discount(self, time):
        return np.exp(-self.rate * time)

    @property
    def _drift(self):
        return self.rate - self.dividend - self.vol**2 / 2

    def _option(self, trade, x, left):
        sign = 1 if trade.type == "call" else -1
        forward = np.exp(x + (self.rate - self.dividend) * left)
        if left == 0:
            return np.maximum(sign * (forward - trade.strike), 0.0)
        spread = self.vol * np.sqrt(left)
        d = np.log(forward / trade.strike) / spread + spread / 2
        return sign * (forward * ndtr(sign * d) - trade.strike * ndtr(sign * (d - spread)))

    def _at_hit(self, trade, start, end):
        """Sum the chance of a first touch in each short period, discounted from its middle."""
        times = start + (end - start) * np.linspace(0.0, 1.0, 401) ** 3
        x, mass = self._alive(trade, start, start)
        survival = self._survival(trade, x, times[1:, None] - start)
        hit = 1 - np.append(mass.sum(), survival @ mass)
        fine, coarse = (
            np.diff(hit[::n]) @ self.discount((times[::n][1:] + times[::n][:-1]) / 2)
            for n in (1, 2)
        )
        return hit[0] * self.discount(start) + (4 * fine - coarse) / 3

    def _survival(self, trade, x, years):
        """Return the chance of no touch in so many years, from each ln S."""
        (low, high), spread = _levels(trade), self.vol * np.sqrt(years)

        def image(source):
            mean = source + self._drift * years
            weight = np.exp(np.minimum(self._drift * (source - x) / self.vol**2, 700))
            return weight * (ndtr((high - mean) / spread) - ndtr((low - mean) / spread))

        shifts = 2 * _shifts(high - low, spread.max())
        return sum(image(x + shift) - image(2 * low - x + shift) for shift in shifts)

    def _alive(self, trade, start, end):
        """Return nodes of ln S at the end, and the chance of each with no touch."""
        origin = np.log(self.spot)
        low, high = _levels(trade)
        x, mass = np.array([origin]), np.array([float(start > 0 or low < origin < high)])
        for begin, time in ((0.0, start), (start, end)):
            if time == begin:
                continue
            centre, reach = origin + self._drift * time, 9 * self.vol * np.sqrt(time)
            ends = np.clip([centre - reach, centre + reach], low, high)
            cuts = np.array([ends[0], np.clip(np.log(trade.strike or self.spot), *ends), ends[1]])
            half = np.diff(cuts)[:, None] / 2
            y, dy = (cuts[:-1, None] + half * (1 + POINTS)).ravel(), (half * WEIGHTS).ravel()
            variance, step = self.vol**2 * (time - begin), y[:, None] - x
            density = np.exp(-((step - self._drift * (time - begin)) ** 2) / (2 * variance))
            if time > start:
                density *= _bridge_survival(x - low, y[:, None] - low, high - low, variance)
            x, mass = y, dy * (density @ mass) / np.sqrt(2 * np.pi * variance)
        return x, mass


def _bridge_survival(x, y, width, variance):
    """Return the chance that a Brownian bridge from x to y stays between 0 and the width."""
    return sum(
        np.exp(-2 * shift * (shift + y - x) / variance)
        - np.exp(-2 * (shift + x) * (shift + y) / variance)
        for shift in _shifts(width, np.sqrt(variance))
    )


def _levels(trade):
    return np.log(trade.lower or 1e-9), np.log(trade.upper or 1e9)


def _shifts(width, spread):
    count = 1 + int(4 * spread / width)
    return width * np.arange(-count, count + 1)

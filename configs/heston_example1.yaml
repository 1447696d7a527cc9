# Example 1 of Guo, Loeper and Wang. The quotes come from the reference model itself,
# so the answer is sigma2 = v.
market: {spot: 100, rate: 0.05, dividend: 0}
quotes: ../data/heston_example1.csv
heston: {kappa: 0.5, theta: 0.04, xi: 0.16, eta_bar: -0.4, v0: 0.04}

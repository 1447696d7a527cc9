# Example 2 of Guo, Loeper and Wang. The quotes come from another Heston model:
# kappa 2, theta 0.09, xi 0.1, eta_bar -0.6, v0 0.04.
market: {spot: 100, rate: 0.05, dividend: 0}
quotes: ../data/heston_example2.csv
heston: {kappa: 0.5, theta: 0.04, xi: 0.16, eta_bar: -0.4, v0: 0.04}

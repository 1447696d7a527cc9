# The paper's example 1, on its grid and to its threshold.
# With no correction the saved model keeps that grid's bias, and the run reports both errors.
market: {spot: 100, rate: 0.05, dividend: 0}
quotes: ../../data/heston_example1.csv
heston: {kappa: 0.5, theta: 0.04, xi: 0.16, eta_bar: -0.4, v0: 0.04}
grid:
  x_nodes: 101
  v_nodes: 101
  x_range: [-0.8, 0.8]
  v_max: 0.5
  spacing: uniform
  steps_per_maturity: 20
  time_spacing: uniform
solver:
  preconditioner: none
  correction: false
  price_tolerance: 1.0e-6
  max_evaluations: 1000

# EUR/USD on 23 August 2012, from tables 3 to 5 of Guo, Loeper and Wang,
# "Calibration of Local-Stochastic Volatility Models by Optimal Transport".
quotes: quotes.csv

market:
  spot: 1.257
  rate: # USD zero rates: continuously compounded decimals. One number would do for a flat curve.
    tenors: [1m, 2m, 3m, 6m, 9m, 1y, 2y, 3y, 4y, 5y]
    values: [0.0041, 0.0051, 0.0066, 0.0095, 0.0119, 0.0116, 0.006, 0.0072, 0.0072, 0.0072]
  dividend: # in FX, the foreign rate: EUR
    tenors: [1m, 2m, 3m, 6m, 9m, 1y, 2y, 3y, 4y, 5y]
    values: [0.0004, 0.0011, 0.0023, 0.0047, 0.0162, 0.0064, 0.0003, 0.0003, 0.0003, 0.0003]

# The reference model. Whatever you leave out of it is fitted to the quotes.
heston: {kappa: 0.8721, theta: 0.0276, xi: 0.5338, eta_bar: -0.3566, v0: 0.012}
# mixing: 1.0 # scales xi and eta_bar; 0 is a local-volatility model
# output: out.npz

# EUR/USD on 23 August 2012, with twelve touches to match. They are simulated: otlsv priced those
# of 3m, 6m, 1y and 2y at mixings of 0.85, 0.7, 0.55 and 0.4, so no one mixing fits them all.
market:
  spot: 1.257
  rate: # USD
    tenors: [1m, 2m, 3m, 6m, 9m, 1y, 2y, 3y, 4y, 5y]
    values: [0.0041, 0.0051, 0.0066, 0.0095, 0.0119, 0.0116, 0.006, 0.0072, 0.0072, 0.0072]
  dividend: # EUR. The 9m yield looks odd, but it is as published and agrees with the strikes.
    tenors: [1m, 2m, 3m, 6m, 9m, 1y, 2y, 3y, 4y, 5y]
    values: [0.0004, 0.0011, 0.0023, 0.0047, 0.0162, 0.0064, 0.0003, 0.0003, 0.0003, 0.0003]
quotes: ../data/eurusd_2012-08-23.csv
heston: {kappa: 0.8721, theta: 0.0276, xi: 0.5338, eta_bar: -0.3566, v0: 0.012}
mixing: fit
exotics: ../data/eurusd_touches.csv
match_exotics: true

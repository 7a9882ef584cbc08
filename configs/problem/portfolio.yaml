# The portfolio with the least worst-case value at risk. The returns are synthetic.
# Every key but _target_ is an argument of the class, and can be set as problem.KEY=VALUE.
_target_: torchrcc.problems.portfolio.Portfolio
mean: [0.04, 0.06, 0.09, 0.12]
covariance:
  - [0.0004, 0.0002, 0.0, -0.0004]
  - [0.0002, 0.0025, 0.0015, 0.001]
  - [0.0, 0.0015, 0.01, 0.008]
  - [-0.0004, 0.001, 0.008, 0.04]
lower: -1.0  # the range of every return
upper: 1.0
delta: 0.05
measure: var

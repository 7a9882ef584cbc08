# The newsvendor, who orders before the demand is seen.
# Every key but _target_ is an argument of the class, and can be set as problem.KEY=VALUE.
_target_: torchrcc.problems.newsvendor.Newsvendor
price: 9.0
cost: 4.0
mean: 100.0  # this and the next three describe the demand
variance: 25.0
lower: 50.0
upper: 150.0
delta: 0.05
measure: var

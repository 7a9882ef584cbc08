# The cheapest way to run a synthetic reactor whose model is a small neural network.
# Every key but _target_ is an argument of the class, and can be set as problem.KEY=VALUE.
_target_: torchrcc.problems.surrogate.Surrogate
least_yield: 0.6
delta: 0.1

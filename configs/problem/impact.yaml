# The least extra speed that makes a hole in a plate, on the model of Owhadi et al. (2013).
# Every key but _target_ is an argument of the class, and can be set as problem.KEY=VALUE.
_target_: torchrcc.problems.impact.Impact
area: 4.0  # square millimetres
delta: 0.5

# The pooling example of Parpas, Rustem and Pistikopoulos (2007).
# Every key but _target_ is an argument of the class, and can be set as problem.KEY=VALUE.
_target_: torchrcc.problems.pooling.Pooling
delta: 0.05
measure: var

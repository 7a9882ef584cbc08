# A reactor and its cooler, whose conversion and temperatures are fixed by equations.
# Every key but _target_ is an argument of the class, and can be set as problem.KEY=VALUE.
_target_: torchrcc.problems.reactor.Reactor
least_conversion: 0.9
delta: 0.05

# A power dispatch with reserves, with a risk for each limit of a line or a generator. The data are invented.
# Every key but _target_ is an argument of the class, and can be set as problem.KEY=VALUE.
_target_: torchrcc.problems.dispatch.Dispatch
line_delta: 0.1
generator_delta: 0.05

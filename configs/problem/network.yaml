# A pooling network from a JSON or YAML file; see docs/networks.md.
_target_: torchrcc.network.problem.NetworkProblem
file: null # a path, or a bundled name such as haverly1
delta: null # null keeps the risks in the file
measure: var

# `settings` is the typed list of every other key and its default: torchrcc/app/settings.py.
defaults:
  - settings
  - problem: pooling
  - schedule: geometric
  - device: auto
  - _self_

hydra:
  job:
    name: torchrcc
    chdir: false
  run:
    dir: runs/${torchrcc_run_name:}
  sweep:
    dir: runs/${torchrcc_run_name:}
  # The command prints its own messages; Hydra only copies them to the run's log.
  # Standard output is for the summary alone.
  hydra_logging:
    handlers:
      console: {stream: "ext://sys.stderr"}
    root: {level: WARNING}
    loggers:
      torchrcc: {level: CRITICAL}
      hydra: {level: INFO}
      hydra_plugins: {level: INFO}
  job_logging:
    loggers:
      torchrcc: {level: INFO}
    root:
      handlers: [file]
  help:
    header: |
      torchrcc: the best plan whose risk is at most delta under every distribution that fits.

        torchrcc                                             solve the pooling example
        torchrcc problem.file=plant.json                     solve a blending network
        torchrcc --config-dir conf problem=mine              solve conf/problem/mine.yaml
        torchrcc audit=plan.csv                              what a given plan guarantees
        torchrcc x0=runs/NAME/result.json                    start from an earlier plan
        torchrcc prove=true                                  insist on a proof
        torchrcc check=runs/NAME/result.json                 check a stored proof again
        torchrcc -m problem.delta=0.01,0.05,0.1              a sweep
    footer: |
      Exit codes: 0 solved, 1 failure, 2 bad input, 3 unproved, 4 stopped, 5 infeasible.
      --hydra-help lists the flags.

# One Slurm job with one GPU for each job of a sweep. Needs the `submitit` extra.
defaults:
  - submitit_slurm

gpus_per_node: 1
cpus_per_task: 4
mem_gb: 16
timeout_min: 240
max_num_timeout: 20  # a job that runs out of time is requeued, and resumes from its checkpoint

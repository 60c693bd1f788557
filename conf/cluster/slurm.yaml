# Jobs on Slurm. Options: jobs, minutes, memory_gb, partition, account.
name: slurm

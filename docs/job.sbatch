#!/bin/bash
#SBATCH --job-name=pde-m3c
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

# Activate the environment that has DOLFINx and pde-m3c here.
export OMP_NUM_THREADS=1

# --requeue alone covers pre-emption and failed nodes. At the time limit the job has to ask.
trap 'kill -TERM $!; wait; scontrol requeue "$SLURM_JOB_ID"' USR1
srun pde-m3c run problem.toml --ranks-per-mesh 4 --out results/problem --resume &
wait $!

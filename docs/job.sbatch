#!/bin/bash
#SBATCH --job-name=pde-m3c
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Activate the environment that has DOLFINx and pde-m3c here. Submit the script again to go on.
export OMP_NUM_THREADS=1
srun pde-m3c run problem.toml --ranks-per-mesh 4 --out results/problem --resume

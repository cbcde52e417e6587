"""Chooses what launches a run's processes: torchrun, SLURM's srun, or Lightning itself."""

import os

from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from ._config import Training


def cluster_plugins(plan: Training) -> list[ClusterEnvironment]:
    """Corrects Lightning, which assumes that srun has started every task that SLURM allots."""
    if TorchElasticEnvironment.detect() or not SLURMEnvironment.detect():
        return []
    started, wanted = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)), plan.devices * plan.nodes
    if started == 1 and (plan.nodes == 1 or "NODE_RANK" in os.environ):
        return [LightningEnvironment()]
    if started != wanted or "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise ValueError(
            f"training.devices and training.nodes ask for {wanted} processes, and SLURM has "
            f"started {started}; use exactly srun --nodes={plan.nodes} "
            f"--ntasks-per-node={plan.devices}, or change those keys"
        )
    # A requeued job resumes from the run's own checkpoint.
    return [SLURMEnvironment(auto_requeue=False)]

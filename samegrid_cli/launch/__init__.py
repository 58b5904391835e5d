"""Several processes for one job: started here, or by torchrun or SLURM."""

from samegrid_cli.launch.children import run_ranks, start_child
from samegrid_cli.launch.group import joined
from samegrid_workflows.setup.environment import launched, needs_ranks

__all__ = ["joined", "launched", "needs_ranks", "run_ranks", "start_child"]

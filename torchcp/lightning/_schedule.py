"""A scheduler in the form in which Lightning takes it."""

from collections.abc import Mapping
from typing import Any

from torch.optim.lr_scheduler import CyclicLR, OneCycleLR, ReduceLROnPlateau

from ._state import Trainer


def schedule_of(made: Any, interval: str, trainer: Trainer) -> dict[str, Any]:
    """From what the user's function has returned: a scheduler, or Lightning's own mapping around one."""
    schedule = dict(made) if isinstance(made, Mapping) else {"scheduler": made}
    scheduler = schedule.get("scheduler")
    if interval == "auto":
        counts_steps = isinstance(scheduler, OneCycleLR) and scheduler.total_steps > (trainer.max_epochs or 0)
        interval = "step" if counts_steps or isinstance(scheduler, CyclicLR) else "epoch"
    schedule.setdefault("interval", interval)
    if isinstance(scheduler, ReduceLROnPlateau):
        monitor = schedule.setdefault("monitor", "val_loss" if trainer.enable_validation else "train_loss")
        if monitor.startswith("val_") and schedule["interval"] == "epoch":
            schedule.setdefault("frequency", trainer.check_val_every_n_epoch or 1)
    return schedule

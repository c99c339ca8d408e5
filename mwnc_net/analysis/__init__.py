"""The theorems of MWNC-AF as functions. The simulators behind `mwnc sim` are internal."""

from .theory import delay_decay_rate, log_law, mean_delay_bound, window_decay_rate

__all__ = ["delay_decay_rate", "log_law", "mean_delay_bound", "window_decay_rate"]

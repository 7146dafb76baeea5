"""The bookkeeping of one public call, from its start to its warning.

- `limits.py`: counting passes and time, and deciding when the call has to halt.
- `monitor.py`: the `Monitor`, which adds the callback, the progress bar and the stages of `Result.method`.
- `outcome.py`: statuses as integers, errors across ranks, and the warning for a call that stopped short.
"""

from .monitor import Callback, Monitor
from .outcome import CODE, STATUSES, collective_call, warn_if_short

__all__ = ["CODE", "STATUSES", "Callback", "Monitor", "collective_call", "warn_if_short"]

"""Log lines that say which of a process's cancellers they are about."""

import logging
from typing import Any


class NamedLog(logging.LoggerAdapter[logging.Logger]):
    """Starts each line with `[name]`, if there is a name. Its records also have the field `canceller`."""

    def __init__(self, logger: str, name: str | None) -> None:
        super().__init__(logging.getLogger(logger), {"canceller": name})
        self._prefix = "" if name is None else f"[{name}] "

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        # Formatted first, because a name may hold a percent sign.
        super().log(level, "%s%s", self._prefix, str(msg) % args if args else msg, **kwargs)

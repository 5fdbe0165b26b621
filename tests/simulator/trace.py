"""What happened in a run, as lines for a person."""

import hashlib
import logging
from asyncio import _get_running_loop
from contextlib import contextmanager
from typing import NamedTuple

_PACKAGES = ("rackmsr_coordinator", "rackmsr_proto", "rackmsr_server")


class Line(NamedTuple):
    moment: float
    # fault, operator, client or log.
    source: str
    text: str
    key: str | None

    def __str__(self):
        minutes, seconds = divmod(self.moment, 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f} {self.source:8} {self.text}"


class Trace(logging.Handler):
    def __init__(self, scheduler):
        super().__init__()
        self.lines = []
        # Exceptions that the product did not expect, though it carried on.
        self.surprises = []
        self._scheduler = scheduler

    def add(self, source, text, key=None):
        self.lines.append(Line(self._scheduler.now, source, text, key))

    def emit(self, record):
        if (process := _get_running_loop()) and process.alive:
            text = record.getMessage()
            if record.exc_info:
                text += f": {record.exc_info[1]!r}"
                self.surprises.append(f"{record.getMessage()}: {record.exc_info[0].__name__}")
            self.add("log", f"{process.name}: {text}")

    @contextmanager
    def taking_logs(self):
        loggers = {logger: (logger.level, logger.propagate) for logger in map(logging.getLogger, _PACKAGES)}
        for logger in loggers:
            logger.addHandler(self)
            logger.setLevel(logging.WARNING)
            logger.propagate = False
        try:
            yield
        finally:
            for logger, (level, logger.propagate) in loggers.items():
                logger.removeHandler(self)
                logger.setLevel(level)

    def digest(self):
        return hashlib.sha256("\n".join(map(str, self.lines)).encode()).hexdigest()[:16]

    def leading_to(self, violation, most=30):
        """The faults, the operator's deeds and the key's history, since the key was last as it should be."""
        lines = [
            line
            for line in self.lines
            if violation.since <= line.moment <= violation.moment
            and (line.source in ("fault", "operator") or (line.key and line.key == violation.key))
        ]
        if len(lines) > most:
            head, tail = lines[: most // 2], lines[-most // 2 :]
            return [*map(str, head), f"… {len(lines) - most} more lines …", *map(str, tail)]
        return list(map(str, lines))

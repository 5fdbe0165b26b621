"""One log format for every role: UTC time, level, process, request id, message."""

import logging
import os
import sys
import time
from typing import TextIO

from rackmsr_proto.rpc.channels import request_id
from rackmsr_proto.runtime import log_file


class _Handler(logging.StreamHandler[TextIO]):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk costs the line, and not also a traceback that cannot be written either."""
        if not isinstance(sys.exception(), OSError):
            super().handleError(record)


def start_logging(process_name: str) -> None:
    """To standard error. RACKMSR_DEBUG adds a line for each read and each refused call."""
    layout = "{asctime}.{msecs:03.0f}Z {levelname} {process_name} [{request_id}] {message}"
    log_file.keep_bounded()
    handler = _Handler()
    handler.formatter = logging.Formatter(
        layout, "%Y-%m-%dT%H:%M:%S", "{", defaults={"process_name": process_name}
    )
    handler.formatter.converter = time.gmtime
    handler.addFilter(_with_request_id)
    # What the layout leaves out need not be gathered, and a node writes a line for every shard.
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    logging._srcfile = None  # The logging HOWTO names this under "Optimization".
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    level = logging.DEBUG if os.environ.get("RACKMSR_DEBUG") else logging.INFO
    for package in ("rackmsr_coordinator", "rackmsr_gateway", "rackmsr_proto", "rackmsr_server"):
        logging.getLogger(package).setLevel(level)


def _with_request_id(record: logging.LogRecord) -> bool:
    record.request_id = request_id.get() or "-"
    return True

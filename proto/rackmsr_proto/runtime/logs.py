"""One log format for every role: UTC time, level, process, request id, message."""

import logging
import os
import time

from rackmsr_proto.rpc.channels import request_id


def start_logging(process_name: str) -> None:
    """To standard error. RACKMSR_DEBUG adds a line for each read and each refused call."""
    layout = "{asctime}.{msecs:03.0f}Z {levelname} {process_name} [{request_id}] {message}"
    handler = logging.StreamHandler()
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

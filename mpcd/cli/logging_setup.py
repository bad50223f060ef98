"""The daemon's own messages: readable on a terminal, and JSON otherwise."""

import logging
import re
import sys

import structlog
from structlog.typing import Processor, WrappedLogger

_PASSWORD = re.compile(r"(://[^/\s:@]*:)[^\s\"]*(?=@)|(\bpassword=)[^\s&\"\\]+", re.IGNORECASE)


def configure(level: int = logging.INFO) -> None:
    """Send mpcd's and its libraries' messages to standard error."""
    shared: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="%Y-%m-%dT%H:%M:%SZ", utc=True),
    ]
    structlog.configure(
        processors=[*shared, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.make_filtering_bound_logger(level),
    )
    render: Processor = (
        structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
        if sys.stderr.isatty()
        else structlog.processors.JSONRenderer()
    )
    handler = logging.StreamHandler()
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=shared,
            processors=[
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                # Plain tracebacks: richer ones show local variables, secrets among them.
                structlog.processors.format_exc_info,
                _hide_passwords,
                render,
            ],
        )
    )
    logging.basicConfig(handlers=[handler], level=max(level, logging.WARNING), force=True)
    logging.getLogger("mpcd").setLevel(level)
    # It reports with tracebacks what the adapter reports in a sentence.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)


def _hide_passwords(
    _: WrappedLogger, __: str, event: structlog.typing.EventDict
) -> structlog.typing.EventDict:
    return {
        key: _PASSWORD.sub(r"\1\2***", value) if isinstance(value, str) else value
        for key, value in event.items()
    }

"""What reaches `logging`, and what reaches a callback whatever `logging` does."""

import logging

import pytest

from spikematch import SpikematchWarning
from spikematch.errors import warn
from spikematch.log import MAX_QUEUED, MAX_WARNINGS, Logger, QueuedLogger, warner


def told(caplog):
    return [(each.name, each.levelname, each.getMessage()) for each in caplog.records]


def test_a_warning_is_also_logged(caplog):
    with pytest.warns(SpikematchWarning, match="100% lost"):
        warn("100% lost")
    assert told(caplog) == [("spikematch", "WARNING", "100% lost")]


def test_logging_keeps_its_level_and_a_callback_gets_all(caplog):
    said = []
    logger = Logger("graph", lambda *line: said.append(line))
    logger.about("sink")("UPDATE", "5%s")
    with caplog.at_level(logging.INFO):
        logger("STATE", "READY")
    logging.disable()
    try:
        logger.error("failed")
    finally:
        logging.disable(logging.NOTSET)
    assert said == [("UPDATE", "sink: 5%s"), ("STATE", "READY"), ("ERROR", "failed")]
    assert told(caplog) == [("spikematch.graph", "STATE", "READY")]


def test_a_queued_line_waits_and_is_logged_once(caplog):
    said = []
    logger = QueuedLogger("graph", Logger("serve", lambda _, text: said.append(text)))
    logger.warning("first")
    for _ in range(MAX_QUEUED):
        logger.debug("more")
    assert not said
    logger.flush()
    assert said == ["first"] + ["more"] * (MAX_QUEUED - 1)
    assert told(caplog) == [("spikematch.graph", "WARNING", "first")]


def test_a_stream_warns_of_each_fault_once_and_of_few():
    said = []
    warn_once = warner(lambda _, text: said.append(text))
    for number in range(4 * MAX_WARNINGS):
        warn_once(str(number // 2))
    assert said == [str(number) for number in range(MAX_WARNINGS)]

"""The user's end of the control socket."""

import json
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import zmq

from spikematch.control import protocol, registry
from spikematch.control.registry import Entry
from spikematch.errors import SpikematchError, warn
from spikematch.home import home

TIMEOUT_S = 5.0
Answer = dict[str, Any] | SpikematchError


class NoEngineError(SpikematchError):
    """No run has the control socket of this home."""


class IdleError(NoEngineError):
    """A server has it, and is running no graph."""

    def __init__(self, message: str, status: dict[str, Any]) -> None:
        super().__init__(message)
        self.status = status


def status(run: str | Path | None = None, *, timeout_s: float = TIMEOUT_S) -> dict[str, Any]:
    """The summary so far, with the keys of `summary.json`, of the run that `arm` would reach.

    Its "runs" lists every run in the home.
    """
    entries = registry.running()
    chosen = choose(entries, run)
    answers = ask_all(entries, "status", timeout_s)
    if isinstance(answer := answers[chosen], NoEngineError) and not isinstance(answer, IdleError):
        del answers[chosen]  # it has just ended
        answer = answers[choose(list(answers), run)]
    return _with_runs(answer, answers)


def arm(run: str | Path | None = None) -> dict[str, Any]:
    """Clear a latched fault, allow pulses and print the limits. Returns the status, once armed."""
    from spikematch.engine.limits import Limits  # here, so that `disarm` need not load the engine

    reply = send(choose_aloud(run, "arm"), "arm")
    Limits.from_reply(reply).show()
    return reply


def disarm() -> dict[str, Any]:
    """Disarm every run in the home. Returns the status, once every line is low.

    If a run does not confirm, this raises and names it. The others are disarmed at once.
    """
    answers = ask_all(registry.running(), "disarm", TIMEOUT_S)
    failures, reached = [], {}
    for entry, answer in answers.items():
        if isinstance(answer, dict | IdleError):
            reached[entry] = answer
        elif not isinstance(answer, NoEngineError):
            registry.leave_disarm(entry)
            named = str(answer) if str(entry) in str(answer) else f"{entry}: {answer}"
            failures.append(named)
    if failures:
        rest = ". Every other run is disarmed" if reached else ""
        raise SpikematchError(f"a line may still be armed: {'; '.join(failures)}{rest}")
    summaries = (answer for answer in reached.values() if isinstance(answer, dict))
    return _with_runs(next(summaries, reached[choose(list(reached))]), reached)


def choose(entries: Sequence[Entry], run: str | Path | None = None) -> Entry:
    """The run with this folder, or else the first."""
    if not entries:
        raise NoEngineError(
            f"no engine is running with the home {home()}; start one with 'spikematch run'"
        )
    if run is None:
        return entries[0]
    for entry in entries:
        if entry.folder and Path(entry.folder).resolve() == Path(run).resolve():
            return entry
    raise SpikematchError(f"no run is going on in {run}; there is {', '.join(map(str, entries))}")


def choose_aloud(run: str | Path | None, command: str) -> Entry:
    """With a warning, if the user may have meant another."""
    entry = choose(entries := registry.running(), run)
    if run is None and (len(entries) > 1 or entry.slot):
        warn(f"{command} goes to {entry}; choose a run with --run FOLDER")
    return entry


def ask_all(entries: Sequence[Entry], command: str, timeout_s: float) -> dict[Entry, Answer]:
    """All at once, so that a silent run holds up no other."""

    def ask(entry: Entry) -> Answer:
        try:
            return send(entry, command, timeout_s=timeout_s, better_late=command == "disarm")
        except SpikematchError as error:
            return error

    if len(entries) < 2:
        return {entry: ask(entry) for entry in entries}
    with ThreadPoolExecutor(len(entries)) as pool:
        return dict(zip(entries, pool.map(ask, entries), strict=True))


def list_runs(answers: Mapping[Entry, Answer]) -> list[dict[str, Any]]:
    """Of a run that did not answer, `armed` is None and `error` says why."""
    runs = []
    for entry, answer in answers.items():
        told = answer.status if isinstance(answer, IdleError) else answer
        row = {"folder": entry.folder, "pid": entry.pid, "armed": None, "error": None}
        if isinstance(told, dict):
            keys = "folder", "armed", "arms_at_start", "fault", "ttl", "pulses"
            runs.append(row | {key: told.get(key) for key in keys})
        elif not isinstance(told, NoEngineError):
            runs.append(row | {"error": str(told)})
    return runs


def describe_run(row: Mapping[str, Any]) -> str:
    if row["error"]:
        state = "NO ANSWER"
    elif not row["folder"]:
        state = "a server with no run" + (", ARMS AT START" if row["arms_at_start"] else "")
    else:
        state = "FAULT" if row["fault"] else "ARMED" if row["armed"] else "disarmed"
    process = f" (process {row['pid']})" if row["pid"] else ""
    return ": ".join(filter(None, [row["folder"], state])) + process


def _with_runs(answer: Answer, answers: Mapping[Entry, Answer]) -> dict[str, Any]:
    runs = list_runs(answers)
    if isinstance(answer, dict):
        return answer | {"runs": runs}
    if len(runs) > 1:
        answer.args = (f"{answer}. This home has {'; '.join(map(describe_run, runs))}",)
    if isinstance(answer, IdleError):
        answer.status["runs"] = runs
    raise answer


def request(
    command: str,
    arguments: Mapping[str, Any] | None = None,
    attachments: Sequence[bytes] = (),
    *,
    timeout_s: float = TIMEOUT_S,
    better_late: bool = False,
    run: str | Path | None = None,
) -> dict[str, Any]:
    """Have the run with this folder, or else the first, carry out a command."""
    entry = choose(registry.running(), run)
    return send(
        entry, command, arguments, attachments, timeout_s=timeout_s, better_late=better_late
    )


def send(
    entry: Entry,
    command: str,
    arguments: Mapping[str, Any] | None = None,
    attachments: Sequence[bytes] = (),
    *,
    timeout_s: float = TIMEOUT_S,
    better_late: bool = False,
) -> dict[str, Any]:
    """Have one engine carry out a command.

    Unless it is `better_late` than never, the request expires half way to the time-out, so that
    the engine never starts on it after we have given up.
    """
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
    with registry.socket_of(entry) as path, context.socket(zmq.REQ) as link:
        link.linger = 0
        sent = protocol.now()
        head = {
            "version": protocol.VERSION,
            "command": command,
            "arguments": dict(arguments or {}),
            "sent": sent,
            "expires": None if better_late else sent + timeout_s / 2,
            # Its slot may pass to another run meanwhile.
            "folder": None if command in ("status", "disarm") else entry.folder,
        }
        link.connect(f"ipc://{path}")
        link.send_multipart([json.dumps(head).encode(), *attachments])
        while not link.poll(250):
            if not registry.is_listening(path) and not link.poll(100):
                raise NoEngineError("the run ended before it could answer")
            if protocol.now() > sent + timeout_s:
                raise SpikematchError(
                    f"{entry} did not answer within {timeout_s:g} s; "
                    "see whether its process is suspended or still starting"
                )
        first, *attached = link.recv_multipart()
    reply = json.loads(first)
    if "idle" in reply:
        raise IdleError(reply["error"], reply["idle"])
    if "error" in reply:
        raise SpikematchError(reply["error"])
    return dict(reply["result"]) | ({"attachments": attached} if attached else {})

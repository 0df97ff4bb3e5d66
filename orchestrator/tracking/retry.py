"""Retries the HTTP requests to an MLflow server after transient errors, and names a remedy for permanent ones."""

import email.utils
import logging
import time
from collections.abc import Callable
from typing import Any

from orchestrator.spelling import argument

log = logging.getLogger(__name__)

PAUSES = (0.25, 0.5, 1.0, 2.0)  # seconds between the tries of one request, unless the server says
MAX_ASKED_SECONDS = 900.0  # the longest total wait for one request, where the server asks for pauses
_WARNING_SECONDS = 5.0

_NOT_TAKEN = {408, 429}  # so even a request that must not arrive twice can be sent again
_TRANSIENT = {*_NOT_TAKEN, 500, 502, 503, 504}
_REMEDIES = {
    401: "give credentials in MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN",
    403: "ask for the right to write there, or name an experiment of your own with {experiment}",
    413: "have the server's proxy take larger requests (client_max_body_size in nginx), and then run `marginlab sync`",
}


class HttpError(Exception):
    """A server's refusal of a request, with a remedy if we know one."""

    def __init__(self, response: Any) -> None:
        self.is_permanent = response.status_code not in _TRANSIENT
        remedy = _REMEDIES.get(response.status_code, "").format(experiment=argument("experiment"))
        remedy = remedy or " ".join(response.text.split())[:200]
        super().__init__(f"{response.status_code} {response.reason}; {remedy}")


def with_retries(send: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap MLflow's function that sends a request. Its own retries block for minutes, and can make a run twice."""

    def request(method: str, url: str, *_: Any, **options: Any) -> Any:
        repeatable = not url.endswith("/runs/create")
        pauses = iter(PAUSES)
        allowance = MAX_ASKED_SECONDS
        options |= {"respect_retry_after_header": False, "retry_on_retry_after": False}
        while True:
            response = send(method, url, 0, 0, 0, (), False, **options)
            status = response.status_code
            if status not in _TRANSIENT and status not in _REMEDIES:
                return response
            pause = None
            if status in (_TRANSIENT if repeatable else _NOT_TAKEN):
                asked = _seconds_asked(response)
                pause = next(pauses, None) if asked is None else asked
            if pause is None or (allowance := allowance - pause) < 0:
                raise HttpError(response)
            if pause >= _WARNING_SECONDS:
                log.warning(
                    "MLflow answers %s %s, and asks us to wait %.0f s", status, response.reason, pause
                )
            time.sleep(pause)
            if hasattr(options.get("data"), "seek"):
                options["data"].seek(0)

    return request


def _seconds_asked(response: Any) -> float | None:
    """Return the pause that the header Retry-After asks for, as seconds or as a date, if it is there."""
    text = response.headers.get("Retry-After", "").strip()
    try:
        seconds = (
            int(text) if text.isdigit() else email.utils.parsedate_to_datetime(text).timestamp() - time.time()
        )
    except ValueError:
        return None
    return max(seconds, PAUSES[0])

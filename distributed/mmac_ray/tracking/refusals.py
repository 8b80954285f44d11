"""Telling MLflow's passing failures from those that no retry will mend."""

import errno
import re

from mlflow.exceptions import MlflowException
from mlflow.tracking.registry import UnsupportedModelRegistryStoreURIException

from mmac.core.errors import first_line

PASSING = (408, 429, 502, 503, 504)
TOKEN = "Check MLFLOW_TRACKING_TOKEN, or MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD."
REMEDIES = {401: TOKEN, 403: f"{TOKEN} The server's --allowed-hosts must also list the name that it is reached by."}


class StudyRefusedError(Exception):
    """The server will take no run of this study. The message has the remedy."""


def status_of(error: BaseException) -> int:
    """The HTTP status behind an error, or the nearest to it; 503 if no answer came."""
    if isinstance(error, ImportError):  # of an artifact store's library
        return 400
    if type(error).__module__.startswith("boto"):
        return _s3_status(error)
    if (response := getattr(error, "response", None)) is not None:  # an upload of artifacts
        return response.status_code
    # MLflow maps most statuses to its own error codes, from which they can't be told again.
    if stated := re.search(r"failed with error code (\d+)|too many (\d+) error responses", str(error)):
        return int(stated[1] or stated[2])
    if re.search("failed with (timeout )?exception|database is locked|disk is full", str(error)):
        return 503
    if isinstance(error, OSError):
        return 503 if error.errno in (None, errno.ENOSPC, errno.EDQUOT) else 500
    return error.get_http_status_code() if isinstance(error, MlflowException) else 500


def _s3_status(error: BaseException) -> int:
    """boto3 wraps the store's answer in an error of its own."""
    if isinstance(response := getattr(error, "response", None), dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
    if {"ConnectionError", "HTTPClientError"} & {kind.__name__ for kind in type(error).__mro__}:
        return 503
    return status_of(error.__context__) if error.__context__ else 403  # such as missing credentials


def rejection(key: str, error: BaseException) -> str:
    """Why a record is set aside, and the remedy."""
    if isinstance(error, ImportError):
        return (
            f"MLflow's artifact store needs a package ({first_line(error)}). Runs are recorded without their files "
            f"and models until you install it: pip install {(error.name or 'it').partition('.')[0]}."
        )
    remedy = "Raise the server's limits or grant the permission that it names."
    if type(error).__module__.startswith("boto"):
        remedy = "Check the artifact store's bucket, and this machine's credentials for it."
    return f"MLflow rejects the record {key} ({first_line(error)}). The others are delivered. {remedy}"


def is_passing(error: BaseException) -> bool:
    """Whether the server is down, busy or full."""
    return status_of(error) in PASSING


def study_refusal(error: BaseException) -> str | None:
    """If a failure to open the experiment is for good, its cause and remedy."""
    if isinstance(error, StudyRefusedError):
        return str(error)
    status = 400 if isinstance(error, UnsupportedModelRegistryStoreURIException) else status_of(error)
    if status >= 500 or status in PASSING or "RESOURCE_ALREADY_EXISTS" in str(error):  # another study was quicker
        return None
    return f"MLflow refuses this study ({first_line(error)}). {REMEDIES.get(status, 'Check MLFLOW_TRACKING_URI.')}"

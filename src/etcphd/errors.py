"""The exceptions that etcphd raises on purpose."""


class EtcphdError(Exception):
    """Base of every error whose message names a cause and a remedy."""


class InputError(EtcphdError, ValueError):
    """An argument, file or configuration cannot be used."""


class ScanError(EtcphdError):
    """The filter could not take in a scan.

    Attributes:
        scan: The scan's number in the recording.
        status: The `Status` bits that it raised.
    """

    def __init__(self, message: str, scan: int, status: int) -> None:
        super().__init__(message)
        self.scan = scan
        self.status = status


def wrong_version(path: object, found: object, known: int) -> InputError:
    """The error for a file from another release."""
    return InputError(
        f"{path} has version {found} and this etcphd reads version {known}: upgrade etcphd"
    )

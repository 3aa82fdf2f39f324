"""Saying clearly that a framework's version lacks something private that an integration overrides or uses."""

import contextlib
import inspect
from collections.abc import Iterator
from importlib import metadata

_TESTED = {"lightning": "2.6", "pytorch_lightning": "2.6", "accelerate": "1.16", "transformers": "5.27"}


@contextlib.contextmanager
def importing_from(package: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise _refusal(package, f"something ({error})") from error


def require(kind: type, *names: str) -> None:
    """Each name is a member of the class, or an attribute that its methods use."""
    members = (
        inspect.unwrap(each) for base in kind.__mro__ for each in vars(base).values() if inspect.isfunction(each)
    )
    used = {name for member in members for name in member.__code__.co_names}
    if missing := [name for name in names if not (hasattr(kind, name) or name in used)]:
        raise _refusal(kind.__module__.partition(".")[0], f"{kind.__name__}.{missing[0]}")


def _refusal(package: str, part: str) -> ImportError:
    try:
        found = f"{package} {metadata.version(package)} lacks {part}, which torch_asydagp relies on"
    except metadata.PackageNotFoundError:
        found = f"{package} is not installed"
    return ImportError(
        f'{found}. It is tested with {package} {_TESTED[package]}: pip install "{package}=={_TESTED[package]}.*"'
    )

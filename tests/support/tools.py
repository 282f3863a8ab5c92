import os

import pytest


def require(found, what):
    """Skip without a tool, except in CI, which must never pass for lack of one."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")

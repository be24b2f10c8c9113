import pytest

from smc_core.native.machine_code import wait_for_the_compiler


@pytest.fixture(autouse=True)
def no_compiling_left_over():
    """What an earlier test set compiling would count in this one's memory."""
    wait_for_the_compiler()

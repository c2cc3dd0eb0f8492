import pytest
from hypothesis import HealthCheck, settings

from tests import cases

settings.register_profile("quick", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def sir():
    return cases.sir()


@pytest.fixture(scope="session")
def sihrd():
    return cases.sihrd()

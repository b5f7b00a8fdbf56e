import pytest
from helpers import scoring_quickly


@pytest.fixture(scope="module")
def quick_scores():
    with scoring_quickly():
        yield

import pytest

from tests.pipeline.mimic.ward import Cohort


@pytest.fixture(scope="module")
def cohort(request, tmp_path_factory) -> Cohort:
    """The test file's `ward`, extracted with the default settings."""
    return request.module.ward.extract(tmp_path_factory.mktemp("ward"))

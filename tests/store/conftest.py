import uuid

import pytest


@pytest.fixture(params=["disk", "s3"])
def location(request, tmp_path):
    if request.param == "disk":
        return str(tmp_path / "store")
    endpoint = request.getfixturevalue("s3_endpoint")
    return f"s3://bucket/{uuid.uuid4().hex}?endpoint_override={endpoint}"

import pytest


@pytest.fixture(params=["convex", "nlp"])
def backend(request):
    """Each of the two direct backends."""
    return request.param

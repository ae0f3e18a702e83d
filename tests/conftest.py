"""Tests run side by side, so each process keeps to one thread."""

import os

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The same few examples on every run and machine; HYPOTHESIS_PROFILE=deep draws many new ones.
# The time limit is pytest's, since the first example also compiles its forms.
settings.register_profile("quick", max_examples=8, derandomize=True, deadline=None, database=None)
settings.register_profile("deep", max_examples=150, deadline=None, database=None)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_after_first"):
            if item.function in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(item.function)

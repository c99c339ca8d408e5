from tests.processes import mwnc, payload  # noqa: F401
